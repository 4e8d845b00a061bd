// One queue in a damq run. It bids for one slot at a time, in lockstep or paced mode.

import { randomBytes, randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { Servers } from "./servers.js";

const RETRY_MS = 300;
const EXPLORING_SHARE = 0.1;

// Emits "delivered" with a receipt, and "end" with the clock's reason if it refused.
export class Agent extends EventEmitter {
  queue = [];
  served = 0;
  #scores = new Map();
  #isPaced = false;
  #isDone = false;
  #openedSlot = 0;
  #dueSlot = 0;
  #settleSlot = 0;
  #awaitedServer = null; // lockstep: it owes an outcome
  #carrier = null; // the server that owes word of the oldest job

  constructor(wire, clockAddress, name) {
    super();
    Object.assign(this, { wire, clockAddress, name });
    this.header = { incarnation: (randomBytes(8).readBigUInt64BE() | 1n).toString() };
    this.servers = new Servers(wire, this);
    this.#join();
  }

  submit(payload) {
    this.queue.push({ id: randomUUID(), attempt: 1, payload });
  }

  stop(reason) {
    this.#isDone = true;
    this.#tell({ goodbye: { reports: [this.#report()] } });
    this.clock.close();
    this.emit("end", reason);
  }

  onAnswer(server, { outcomes, jobResults, opensSlot }) {
    for (const outcome of outcomes) {
      if (Number(outcome.slots) && !(outcome.unknown[0] & 1)) {
        const { tries, wins } = this.#score(server);
        this.#scores.set(server, { tries: tries + 1, wins: wins + (outcome.served[0] & 1) });
      }
      if (server === this.#awaitedServer) this.#awaitedServer = null;
    }
    for (const { fate, slot } of jobResults) this.#settleJob(server, fate, Number(slot));
    this.#dueSlot = Math.max(this.#dueSlot, Number(opensSlot));
    this.#proceed();
  }

  onLinkChange(server) {
    if (server === this.#carrier) this.#settleJob(server, "FATE_UNKNOWN");
    if (server === this.#awaitedServer) {
      this.#awaitedServer = null;
      this.#tell({ wake: { agents: [this.name] } });
    }
    this.#proceed();
  }

  #join() {
    this.header.runId = "0";
    this.clock = this.wire.join(
      this.clockAddress,
      (message) => this.#onOrder(message),
      () => {
        clearInterval(this.heartbeat);
        this.#openedSlot = this.#dueSlot = this.#settleSlot = 0;
        this.servers.follow([]);
        setTimeout(() => this.#isDone || this.#join(), RETRY_MS);
      },
    );
    this.#tell({ hello: { protocolVersion: 1, role: "ROLE_AGENT", names: [this.name] } });
  }

  #onOrder({ runId, welcome, refusal, finish, servers, tick, settle }) {
    if (refusal || finish) return this.stop(refusal?.reason);
    if (welcome) {
      this.header.runId = runId;
      this.#isPaced = welcome.settings.mode === "MODE_PACED";
      const pauseMs = Math.min(500, welcome.settings.timeoutMs / 5);
      this.heartbeat = setInterval(() => this.#tell({ heartbeat: {} }), pauseMs);
      this.servers.follow(welcome.servers?.servers ?? []);
    } else if (servers) {
      this.servers.follow(servers.servers);
    } else if (tick) {
      this.#dueSlot = Math.max(this.#dueSlot, Number(tick.slot));
      if (tick.report) this.#sendReports(tick.slot);
      if (tick.overdue && tick.slot > this.#openedSlot) this.#stopWaiting();
    } else if (settle && !settle.overdue) {
      this.#settleSlot = Number(settle.slot);
    } else if (settle && this.#settleSlot) {
      this.#stopWaiting();
    }
    this.#proceed();
  }

  #stopWaiting() {
    for (const server of [this.#awaitedServer, ...this.servers.untried()]) {
      this.servers.hangUp(server);
    }
  }

  #proceed() {
    if (this.#awaitedServer !== null) return;
    if (this.#dueSlot > this.#openedSlot) {
      this.#open(this.#dueSlot);
    } else if (this.#settleSlot && !this.servers.untried().length) {
      this.#sendReports(this.#settleSlot);
      this.#settleSlot = 0;
    }
  }

  #open(slot) {
    this.#openedSlot = slot;
    const server = this.queue.length && this.#carrier === null ? this.#choose() : undefined;
    if (server) {
      const value = this.queue.length * this.#rate(server);
      this.servers.bid(server, { agent: this.name, slot, lastSlot: slot, value, job: this.queue[0] });
      this.#carrier = server;
    }
    if (!this.#isPaced) {
      this.#awaitedServer = server ?? null;
      this.#tell({ placed: { slot, placements: [{ agent: this.name, server, lastSlot: slot }] } });
    }
  }

  // The policy: the server that has done best, and now and then another.
  #choose() {
    const servers = this.servers.usable().sort((a, b) => this.#rate(b) - this.#rate(a));
    return servers[Math.random() < EXPLORING_SHARE ? Math.floor(Math.random() * servers.length) : 0];
  }

  #score(server) {
    return this.#scores.get(server) ?? { tries: 1, wins: 1 };
  }

  #rate(server) {
    const { tries, wins } = this.#score(server);
    return wins / tries;
  }

  #settleJob(server, fate, slot) {
    this.#carrier = null;
    if (fate === "FATE_DELIVERED") {
      const { payload, attempt } = this.queue.shift();
      this.served += 1;
      this.emit("delivered", { payload: payload.toString(), server, slot, attempt });
    } else if (fate !== "FATE_RETURNED") {
      this.queue[0].attempt += 1;
    }
  }

  #report() {
    const { served, queue } = this;
    const ledger = { slot: this.#openedSlot, served, queued: queue.length };
    return { name: this.name, ledger: { ...ledger, arrived: served + queue.length } };
  }

  #sendReports(slot) {
    this.#tell({ reports: { slot, reports: [this.#report()] } });
  }

  #tell(body) {
    this.clock.send({ ...this.header, ...body });
  }
}
