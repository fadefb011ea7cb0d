// Stands for the copy of the service in your IDE.
import { createServer } from 'node:http';

createServer((_, response) => response.end('api on the host\n')).listen(3000, '127.0.0.1');
