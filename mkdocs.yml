site_name: xosg
site_description: Online stochastic generators for regional climate ensembles
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/example_pages.py]
markdown_extensions: [tables, fenced_code]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Getting started:
      - index.md
      - Notebooks:
          - Overview: examples/README.md
          - examples/1_quick_start.md
          - examples/2_wind_farm_p90.md
          - examples/3_seasonal_forecast.md
          - examples/4_slepian_tour.md
          - examples/5_judging_and_tuning.md
          - examples/6_long_and_short_blocks.md
          - examples/7_dask_and_many_regions.md
          - examples/fit_update_emulate.md
          - examples/case_study.md
  - How to:
      - inputs.md
      - regions.md
      - emulating.md
      - forecasts.md
      - evaluation.md
      - large-data.md
      - extending.md
  - The method:
      - method.md
      - equations.md
      - fidelity.md
      - performance.md
      - limits.md
  - Reference:
      - state.md
      - api.md
      - architecture.md
