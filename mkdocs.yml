site_name: Wattherd
site_description: Forecast, bid for, plan, steer and settle the charging of an EV fleet
# So that the built pages also open straight from the disk.
use_directory_urls: false

theme:
  name: material
  font: false
  icon:
    logo: material/lightning-bolt
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal }
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [style.css]
hooks: [tools/reference.py]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/operator.md
      - tutorials/analyst.md
  - Guides:
      - guides/sites.md
      - guides/chargers.md
      - guides/price-feeds.md
      - guides/going-live.md
      - guides/console.md
      - guides/billing.md
      - guides/bidding.md
      - guides/grid-operators.md
      - guides/backtest.md
      - guides/operations.md
      - guides/changing-the-config.md
      - guides/database.md
      - guides/compose.md
      - guides/scaling.md
  - Concepts:
      - architecture.md
      - safety.md
      - concepts/planning.md
      - concepts/forecasting.md
      - concepts/bidding.md
      - concepts/settlement.md
      - concepts/flexibility.md
      - concepts/glossary.md
  - Reference:
      - reference/configuration.md
      - reference/commands.md
      - reference/api.md
      - reference/python.md
      - reference/files.md
      - reference/output.md
      - reference/mqtt.md
      - reference/ocpp.md
      - reference/metrics.md
      - reference/papers.md
  - Measurements: measurements.md
