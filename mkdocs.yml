site_name: torchdnf
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
hooks: [experiments/manual/site.py]
nav:
  - What a field is: index.md
  - start.md
  - Tutorials:
      - tutorials/layer.md
      - tutorials/lightning.md
      - tutorials/tensorboard.md
  - gallery.md
  - The four kinds of model:
      - attention-fields.md
      - local-inhibition.md
      - velocity-fields.md
      - maps.md
      - cortex.md
  - In your network:
      - own-network.md
      - choosing.md
      - channels.md
      - filter.md
      - map-layers.md
      - own-cell.md
  - Training and looking:
      - lightning.md
      - receptive-fields.md
      - gpu.md
  - On your files:
      - organize.md
      - tracking.md
      - path-integration.md
  - For modellers:
      - architectures.md
      - analysis.md
      - migrating.md
  - Comparisons:
      - tracker-results.md
      - filter-results.md
      - map-results.md
      - speed.md
      - speed-results.md
  - Papers:
      - papers/index.md
      - papers/symbols.md
      - papers/attention.md
      - papers/local-inhibition.md
      - papers/self-organization.md
      - papers/binp.md
      - papers/velocity.md
      - papers/switching.md
  - Reference:
      - reference/index.md
      - reference/layers.md
      - reference/cells.md
      - reference/kernels.md
      - reference/filter.md
      - reference/velocity.md
      - reference/maps.md
      - reference/presets.md
      - reference/architectures.md
      - reference/measuring.md
      - reference/pictures.md
      - reference/training.md
      - reference/files.md
  - contributing.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [experiments/manual/site.py:PublicOnly]
            filters: ["!^_"]
            inherited_members: true
            show_if_no_docstring: true
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
