// Each line of standard input is a job. Each delivery prints a line of JSON.

import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import { Agent } from "./agent.js";
import { Wire } from "./wire.js";

const MAX_QUEUE_JOBS = 10_000;
const MAX_PAYLOAD_BYTES = 1 << 20;

const text = { type: "string" };
const { values: flags } = parseArgs({ options: { clock: text, name: text, "tls-dir": text } });
if (!flags.clock || !flags.name) {
  console.error("usage: node main.js --clock HOST:PORT --name NAME [--tls-dir D]");
  process.exit(2);
}

const agent = new Agent(new Wire(flags["tls-dir"]), flags.clock, flags.name);
agent.on("delivered", (receipt) => console.log(JSON.stringify(receipt)));
agent.on("end", (refusal) => {
  if (refusal) console.error(`the clock refuses: ${refusal}`);
  setTimeout(() => process.exit(refusal ? 2 : 0), 100); // once the Goodbye is out
});
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => agent.stop());

for await (const line of createInterface({ input: process.stdin })) {
  const payload = Buffer.from(line);
  if (payload.length > MAX_PAYLOAD_BYTES) console.error("skipped a line of more than 1 MiB");
  else agent.submit(payload);
  if (agent.queue.length >= MAX_QUEUE_JOBS) await new Promise((go) => agent.once("delivered", go));
}
