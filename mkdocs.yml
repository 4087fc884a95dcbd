site_name: scsi-jax
site_description: Restore corrupted measurements from a simulator and no clean data.
use_directory_urls: false  # so that the built pages also open from the disk
theme:
  name: readthedocs

exclude_docs: |
  *.py
  __pycache__/

nav:
  - Overview: index.md
  - Gallery: gallery.md
  - Tutorials:
      - A table with error bars: tutorial-table.md
      - A large image: tutorial-image.md
      - A simulator of your own: tutorial-simulator.md
      - Real batting averages: batting.md
  - Tasks:
      - Choosing: choosing.md
      - Your data: your-data.md
      - Wide data: wide.md
      - Categories: categories.md
      - Small images and MRI: images.md
      - Frames and stacks: frames.md
      - Catalogues: catalogues.md
      - Reading the verdict: verdict.md
      - Generation and posteriors: generation.md
      - Unknown parameters: choosing-parameters.md
      - Extending: extending.md
      - Accelerators and clusters: scaling.md
      - Troubleshooting: troubleshooting.md
  - Explanation:
      - How SCSI works: method.md
      - How the mixtures work: mixtures.md
      - Results: results.md
      - The paper's comparisons: paper.md
      - Performance: performance.md
  - Reference:
      - Terms: terms.md
      - Channels: channels.md
      - Files and tables: files.md
      - Configs: configs.md
      - API: api.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            inherited_members: [save, shape, columns]
            filters: public
            docstring_section_style: list
            separate_signature: true
