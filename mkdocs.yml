# ./run mkdocs build --strict, or ./run mkdocs serve
site_name: lod-hpc
site_dir: build/site
theme: readthedocs
not_in_nav: /examples/*  # the gallery, examples.md, leads to these pages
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
  - Tutorials:
      - installation.md
      - tutorial-rock.md
      - tutorial-paper.md
      - examples.md
  - Tasks:
      - errors.md
      - fine.md
      - reaction.md
      - periodic.md
      - wells.md
      - flow.md
      - upscaling.md
      - blocks.md
      - eigenvalues.md
      - heat.md
      - waves.md
      - helmholtz.md
      - forms.md
      - preconditioner.md
      - gradients.md
      - updating.md
      - storage.md
      - cluster.md
  - Explanation:
      - method.md
      - contrast.md
      - paper.md
      - baselines.md
      - performance.md
      - scaling.md
      - architecture.md
  - Reference:
      - command.md
      - library.md
      - files.md
      - api.md
      - toolkit.md
