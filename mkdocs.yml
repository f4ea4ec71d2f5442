site_name: torchdnf
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/layer.md
      - tutorials/lightning.md
      - tutorials/tensorboard.md
  - gallery.md
  - Guide:
      - choosing.md
      - own-network.md
      - channels.md
      - filter.md
      - filter-results.md
      - lightning.md
      - receptive-fields.md
      - maps.md
      - map-layers.md
      - organize.md
      - tracking.md
      - path-integration.md
      - own-cell.md
      - analysis.md
      - architectures.md
      - migrating.md
      - gpu.md
      - speed.md
  - Papers:
      - papers/index.md
      - papers/symbols.md
      - papers/attention.md
      - papers/local-inhibition.md
      - papers/self-organization.md
      - papers/binp.md
      - papers/velocity.md
      - papers/switching.md
  - reference.md
  - contributing.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            filters:  # private names, and the methods that are marked @internal
              - "!^_[^_]"
              - "!^(describe_run|checked_state|output_of|channels_needed|step_ratio|weights_on)$"
              - "!^(own_channels|repeat_channels|resolved_wires|input_arity|takes_broadcast)$"
              - "!^(fixed_shape|first_state|make_step|unit_lattice|sample_space|flat_prototypes)$"
              - "!^(nearest_units|in_prototype_units|moments|unit_area|check_input|is_preset|mark_as_preset)$"
              - "!^(with_holes|widened|compiled_job|step_streams|carried_buffers|tuned)$"
              - "!^(channel_count|heard_step|trial_count)$"
              - "!^(in_data_units|distances_to|patch_shape|kernel_taps|is_new)$"
            show_bases: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
