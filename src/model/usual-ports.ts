// Portside never calls a service to learn what it speaks, so it goes by the usual numbers of ports.

export const WEB_PORTS = {
  http: [80, 3000, 3001, 4000, 4200, 5000, 5173, 8000, 8025, 8080, 8081, 8888, 9090, 15672],
  https: [443, 8443],
};

const NOT_HTTP: Record<number, string> = {
  21: 'FTP',
  22: 'SSH',
  25: 'SMTP',
  53: 'DNS',
  110: 'POP3',
  143: 'IMAP',
  389: 'LDAP',
  443: 'TLS',
  465: 'SMTP',
  587: 'SMTP',
  1025: 'SMTP',
  1433: 'SQL Server',
  1521: 'Oracle',
  1883: 'MQTT',
  2181: 'ZooKeeper',
  3306: 'MySQL',
  4222: 'NATS',
  4369: 'Erlang',
  5432: 'PostgreSQL',
  5672: 'AMQP',
  6379: 'Redis',
  6432: 'PgBouncer',
  7687: 'Neo4j',
  8443: 'TLS',
  9042: 'Cassandra',
  9092: 'Kafka',
  9300: 'Elasticsearch',
  11211: 'Memcached',
  25672: 'Erlang',
  27017: 'MongoDB',
  33060: 'MySQL',
};

/** Says why a port is unlikely to speak plain HTTP, as in `5432 is usually PostgreSQL`. */
export function whyNotHttp(port: number): string | undefined {
  const protocol = NOT_HTTP[port];
  return protocol && `${port} is usually ${protocol}`;
}
