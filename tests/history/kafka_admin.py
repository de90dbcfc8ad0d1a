"""What an operator does to a topic and its groups with Kafka's own tools."""

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition


def set_offsets(broker, topic, group, offsets):
    """As `kafka-consumer-groups.sh --reset-offsets`. `offsets` are by partition."""
    wanted = [TopicPartition(topic, number, offset) for number, offset in offsets.items()]
    broker.admin.alter_consumer_group_offsets([ConsumerGroupTopicPartitions(group, wanted)])[group].result(60)


def committed(broker, topic, group):
    answer = broker.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])[group].result(60)
    return {
        one.partition: one.offset for one in answer.topic_partitions if one.topic == topic and one.offset >= 0
    }


def drop_records(broker, topic, partition, before):
    """As retention does."""
    for deletion in broker.admin.delete_records([TopicPartition(topic, partition, before)]).values():
        deletion.result(60)
