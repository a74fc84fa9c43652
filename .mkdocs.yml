# mkdocs build --strict -f .mkdocs.yml
site_name: geoda
site_description: Data assimilation for xarray
use_directory_urls: false  # so that the pages also open from a folder

theme:
  name: material
  font: false  # web fonts are an outside request
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - site.css

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/.templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Stations into a regional ensemble: stations.md
      - A satellite into a chemistry model: chemistry.md
      - Filling gaps: covariances.md
      - An emission inversion: inversion.md
      - A reconstruction: reconstruction.md
      - A reanalysis: reanalysis.md
  - The prior:
      - Ensembles: ensembles.md
      - Grids: grids.md
  - Observations:
      - Observation sets: observations.md
      - Tables: tables.md
      - In situ: in_situ.md
      - Satellites: satellites.md
      - Other systems: other_systems.md
      - Preparation: preparation.md
      - Operators: operators.md
      - Retrievals: retrievals.md
  - The analysis:
      - Analysis: analysis.md
      - Methods: methods.md
      - Inflation: inflation.md
      - Tuning: tuning.md
      - Clusters: clusters.md
  - Results:
      - Diagnostics: diagnostics.md
      - Report: report.md
      - Output: output.md
      - Restarts: restarts.md
  - Reference:
      - Python: reference.md
      - Commands: commands.md
      - Configuration: configuration.md
      - Exact filters: kalman.md
      - Models: models.md
  - Background:
      - Theory: theory.md
      - Solvers: solvers.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: contributing.md
