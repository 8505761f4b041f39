# Read by Zensical. `make docs` builds the site.
site_name: lddr
site_description: Dynamic data reconciliation for process plants
docs_dir: build/docs  # docs/build.py fills it
site_dir: site

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

use_directory_urls: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - lddr: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Screen the data: guides/screening.md
      - Check a plant: guides/check.md
      - Fit parameters: guides/calibration.md
      - Find leaks and faulty meters: guides/faults.md
      - Real meters and wrong models: guides/real-meters.md
      - Counters, lab samples and tickets: guides/records.md
      - Total a period: guides/totals.md
      - Read the report: guides/report.md
      - Use a database: guides/databases.md
      - Run live: guides/live.md
      - Connect to MQTT or OPC UA: guides/live-servers.md
      - Keep a stream healthy: guides/live-health.md
      - Run many plants: guides/fleet.md
      - Compare methods: guides/compare.md
      - The wavelet prefilter: guides/prefilter.md
      - Simulate a plant: guides/simulate.md
      - Linearise a plant: guides/linearize.md
      - Study a linear system: guides/linear-systems.md
      - Worked cases: guides/cases.md
      - Troubleshooting: guides/troubleshooting.md
  - Reference:
      - Model file: reference/model-file.md
      - Data files: reference/data-files.md
      - Commands: reference/commands.md
      - Every flag: reference/flags.md
      - Python: reference/python.md
      - Every signature: reference/signatures.md
      - Checkpoints: reference/checkpoints.md
      - Built-in plants: reference/plants.md
      - Glossary: reference/glossary.md
      - Architecture: reference/architecture.md
  - Methods:
      - Which method: methods/index.md
      - The default: methods/adaptive.md
      - The error model: methods/errors.md
      - Measured figures: methods/measured.md
      - Nonlinear flowsheets: methods/flowsheets.md
      - One nonlinear unit: methods/mixture.md
      - Snapshot and Kalman: methods/plain-methods.md
      - The published method: methods/huang-luo.md
      - Moving windows (NDDR): methods/nonlinear.md
      - The tools' methods: methods/tools.md
