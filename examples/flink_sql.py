"""A Flink SQL job, from a topic of JSON requests to a topic of estimates and a topic of sketches.

infra/flink/standalone run examples/flink_sql.py localhost:9092 requests estimates sketches
"""

import sys

from pyflink.table import EnvironmentSettings, TableEnvironment

from freqsketch.transforms import register_flink_functions

bootstrap, requests, estimates, sketches = sys.argv[1:]
kafka = f"'connector' = 'kafka', 'properties.bootstrap.servers' = '{bootstrap}'"

tables = TableEnvironment.create(EnvironmentSettings.in_streaming_mode())
tables.get_config().set("table.local-time-zone", "UTC")
tables.get_config().set("execution.checkpointing.interval", "5s")
# Both sinks then share one computation of the view `results`.
tables.get_config().set("table.optimizer.reuse-optimize-block-with-digest-enabled", "true")
register_flink_functions(tables)

tables.execute_sql(f"""
    CREATE TABLE requests (
        client STRING, `bytes` DOUBLE, region STRING,
        sent_at TIMESTAMP_LTZ(3) METADATA FROM 'timestamp',
        WATERMARK FOR sent_at AS sent_at - INTERVAL '5' SECOND
    ) WITH (
        {kafka}, 'topic' = '{requests}', 'scan.startup.mode' = 'earliest-offset',
        'properties.isolation.level' = 'read_committed',
        'format' = 'json', 'json.ignore-parse-errors' = 'true'
    )""")
tables.execute_sql(f"""
    CREATE TABLE estimates (
        window_start TIMESTAMP_LTZ(3), region STRING,
        clients ROW<`value` DOUBLE, `lower` DOUBLE, `upper` DOUBLE, `exact` BOOLEAN>,
        second_moment ROW<`value` DOUBLE, `lower` DOUBLE, `upper` DOUBLE, `exact` BOOLEAN>,
        heaviest ARRAY<ROW<`key` STRING, `value` DOUBLE, `lower` DOUBLE, `upper` DOUBLE, `exact` BOOLEAN>>
    ) WITH (
        {kafka}, 'topic' = '{estimates}', 'key.format' = 'json', 'key.fields' = 'window_start;region',
        'value.format' = 'json', 'value.json.timestamp-format.standard' = 'ISO-8601'
    )""")
tables.execute_sql(f"""
    CREATE TABLE sketches (`key` BYTES, `value` BYTES) WITH (
        {kafka}, 'topic' = '{sketches}', 'key.format' = 'raw', 'key.fields' = 'key',
        'value.format' = 'raw', 'value.fields-include' = 'EXCEPT_KEY'
    )""")

# Flink gathers five seconds of rows, in two shards, and Python is called once for each such batch.
tables.execute_sql("""
    CREATE VIEW batches AS
    SELECT window_time AS batch_time, COALESCE(region, 'unknown') AS region, COUNT(*) AS row_count,
           sketch_build(ARRAY_AGG(client), ARRAY_AGG(`bytes`)) AS sketch
    FROM TUMBLE(TABLE requests, DESCRIPTOR(sent_at), INTERVAL '5' SECOND)
    GROUP BY window_start, window_end, window_time, region, MOD(HASH_CODE(client), 2) = 0""")
# An aggregate function in Python needs this older form of window.
tables.execute_sql("""
    CREATE VIEW minutes AS
    SELECT TUMBLE_START(batch_time, INTERVAL '1' MINUTE) AS window_start,
           TUMBLE_END(batch_time, INTERVAL '1' MINUTE) AS window_end,
           region, SUM(row_count) AS row_count, sketch_merge(sketch) AS sketch
    FROM batches
    GROUP BY TUMBLE(batch_time, INTERVAL '1' MINUTE), region""")
tables.execute_sql(f"""
    CREATE VIEW results AS
    SELECT window_start, region,
           sketch_estimate(sketch, 'distinct') AS clients,
           sketch_estimate(sketch, 'moment:2') AS second_moment,
           sketch_top(sketch, 3) AS heaviest,
           sketch_record(sketch, row_count, '{requests}', window_start, window_end, region) AS record
    FROM minutes""")

job = tables.create_statement_set()
job.add_insert_sql(
    "INSERT INTO estimates SELECT window_start, region, clients, second_moment, heaviest FROM results"
)
job.add_insert_sql("INSERT INTO sketches SELECT r.record.`key`, r.record.`value` FROM results AS r")
job.execute()
