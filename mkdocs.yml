site_name: gpuint
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members: false
            heading_level: 3
nav:
  - Tutorial: index.md
  - Choosing a method: methods.md
  - Reading the error bar: error-bars.md
  - Fast integrands: tracing.md
  - Many integrals, and derivatives: batches.md
  - Finance, worked: finance.md
  - Statistics, worked: statistics.md
  - GPUs: gpus.md
  - Clusters and checkpoints: clusters.md
  - Coming from elsewhere: migrating.md
  - Performance: performance.md
  - Coverage: coverage.md
  - Reference: reference.md
  - Architecture: architecture.md
