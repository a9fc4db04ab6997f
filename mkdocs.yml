# ./run mkdocs build --strict, or ./run mkdocs serve
site_name: lod-hpc
site_dir: build/site
theme: readthedocs
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - installation.md
  - Tutorials:
      - tutorial-paper.md
      - tutorial-rock.md
      - examples.md
  - Using it:
      - command.md
      - library.md
      - files.md
      - errors.md
      - fine.md
      - storage.md
      - cluster.md
  - Applications:
      - upscaling.md
      - eigenvalues.md
      - heat.md
      - waves.md
      - forms.md
      - updating.md
  - The method:
      - method.md
      - contrast.md
      - paper.md
      - performance.md
      - scaling.md
  - api.md
  - architecture.md
