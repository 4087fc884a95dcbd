site_name: scsi-jax
site_description: Restore corrupted measurements from a simulator and no clean data.
use_directory_urls: false  # so that the built pages also open from the disk
theme:
  name: readthedocs

nav:
  - Overview: index.md
  - Your data: your-data.md
  - Tables: tables.md
  - Files: files.md
  - Catalogues: catalogues.md
  - "A real table: batting averages": batting.md
  - Channels: channels.md
  - Unknown parameters: choosing-parameters.md
  - Generation and posteriors: generation.md
  - Configs: configs.md
  - Method: method.md
  - Large frames: frames.md
  - The law of a table: laws.md
  - Metrics: metrics.md
  - Scaling: scaling.md
  - Results: results.md
  - Results on tables: table-results.md
  - Performance: performance.md
  - Troubleshooting: troubleshooting.md
  - API reference: api.md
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
