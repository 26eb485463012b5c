site_name: ptyjax
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false
theme: readthedocs
validation:
  anchors: warn
nav:
  - index.md
  - Tasks: [files.md, after-the-fit.md, real-scans.md, electrons.md, slices.md, geometry.md, tomography.md, leds.md, troubleshooting.md, design.md, models.md, extending.md, scaling.md]
  - Reference: [api.md, conventions.md, method.md, paper.md, results.md, measured-scans.md, development.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options: {show_root_heading: true, show_root_full_path: false, show_source: false, heading_level: 2, docstring_options: {warnings: false}}
