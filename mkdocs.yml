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
  - Guides:
      - Choosing: choosing.md
      - Your data: your-data.md
      - Wide data: wide.md
      - Categories: categories.md
      - Many small images: images.md
      - Large frames: frames.md
      - Stacks and movies: volumes.md
      - MRI and complex values: mri.md
      - Catalogues: catalogues.md
      - Batting averages: batting.md
      - Unknown parameters: choosing-parameters.md
      - Generation and posteriors: generation.md
      - Methods and your own network: extending.md
      - The law in your own code: functional.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Terms: terms.md
      - Channels: channels.md
      - Tables: tables.md
      - Files: files.md
      - Configs: configs.md
      - Metrics: metrics.md
      - Scaling: scaling.md
      - API reference: api.md
  - Method and results:
      - Method: method.md
      - The law of a table: laws.md
      - Results: results.md
      - The paper's comparisons: paper.md
      - Results on tables: table-results.md
      - Performance: performance.md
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
