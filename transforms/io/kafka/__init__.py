"""Reading Apache Kafka in whole fetches, with event time and exact resumption."""
