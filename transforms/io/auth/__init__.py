"""Client properties, TLS and logins, which Kafka's client and the schema registry share."""
