# A sketch of each region's clients, and its estimates as Parquet. With apache-beam[yaml], beside events.parquet:
#   python -m apache_beam.yaml.main --yaml_pipeline_file=pipeline.yaml \
#       --runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner
pipeline:
  type: chain
  transforms:
    - type: ReadFromParquet
      config:
        path: events.parquet
    - type: Combine
      config:
        language: python
        group_by: region
        combine:
          clients:
            value: client
            fn: freqsketch.transforms.BuildSketchFn
    - type: EstimateRows
      config:
        statistics: [distinct, "threshold:100", "top:3"]
    - type: Filter
      config:
        language: python
        keep: statistic != "top:3" or value >= 1000
    - type: WriteToParquet
      config:
        path: estimates
        file_name_suffix: .parquet

providers:
  - type: python
    config: {}
    transforms:
      EstimateRows: freqsketch.transforms.EstimateRows
