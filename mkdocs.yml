site_name: hugetab
strict: true
use_directory_urls: false # so that the site opens from a folder
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - tasks/graph.md
      - tasks/testing.md
      - tasks/domains.md
      - tasks/ordinal.md
      - tasks/surveys.md
      - tasks/calibrating.md
      - tasks/updating.md
      - tasks/populating.md
      - tasks/differences.md
      - tasks/gaps.md
      - tasks/editing.md
      - tasks/merging.md
      - tasks/risk.md
      - tasks/synthesis.md
      - tasks/numeric.md
      - tasks/lists.md
      - tasks/lattice.md
      - tasks/sharing.md
      - tasks/cluster.md
  - Reference:
      - choosing.md
      - analysis-file.md
      - options.md
      - init.md
      - reading.md
      - results.md
      - notices.md
      - python.md
      - api.md
      - clusters.md
      - from-r.md
  - Background:
      - methods.md
      - benchmarks.md
      - studies.md
      - architecture.md
