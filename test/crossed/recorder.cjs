// Put in front of Portside's program, this writes down each request that it sends to change the engine.
{
  const { appendFileSync } = require('node:fs');
  const { prototype } = require('node:http').ClientRequest;
  const { end } = prototype;
  // The line is written before the request is sent, so the lines of all processes are in a true order.
  prototype.end = function (...args) {
    const line = `${process.argv[2]}:${process.pid} ${this.method} ${this.path}\n`;
    if (this.method !== 'GET') appendFileSync(`${__dirname}/requests.log`, line);
    return end.apply(this, args);
  };
}
