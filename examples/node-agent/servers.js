// Follows the roster, with one Compete stream to each server that is up.

const RETRY_MS = 300;

export class Servers {
  #links = new Map();

  // `agent` gives its name and its header, and hears `onAnswer` and `onLinkChange`.
  constructor(wire, agent) {
    this.wire = wire;
    this.agent = agent;
  }

  follow(entries) {
    const up = new Map(entries.filter((entry) => entry.address).map((e) => [e.name, e]));
    for (const [name, link] of this.#links) {
      if (up.get(name)?.generation !== link.entry.generation) {
        this.#links.delete(name);
        link.stream.close();
      }
    }
    for (const [name, entry] of up) {
      if (!this.#links.has(name)) {
        const link = { entry, isTried: false, admits: false };
        this.#links.set(name, link);
        this.#dial(link);
      }
    }
  }

  usable() {
    return this.#names((link) => link.admits);
  }

  untried() {
    return this.#names((link) => !link.isTried);
  }

  bid(name, bid) {
    this.#links.get(name).stream.send({ ...this.agent.header, bids: [bid] });
  }

  hangUp(name) {
    this.#links.get(name)?.stream.close();
  }

  #names(holds) {
    return [...this.#links.values()].filter(holds).map((link) => link.entry.name);
  }

  #dial(link) {
    const { agent } = this;
    const { name } = link.entry;
    const change = (admits) => {
      Object.assign(link, { isTried: true, admits });
      agent.onLinkChange(name);
    };
    const onMessage = (message) => {
      if (!message.admission) return agent.onAnswer(name, message);
      const reasons = Object.values(message.admission.refused);
      if (reasons.length) console.error(`${name} refuses: ${reasons[0]}`);
      change(!reasons.length);
    };
    const onEnd = () => {
      setTimeout(() => this.#links.get(name) === link && this.#dial(link), RETRY_MS);
      change(false);
    };
    link.stream = this.wire.compete(link.entry, onMessage, onEnd);
    link.stream.send({ ...agent.header, introduction: { protocolVersion: 1, agents: [agent.name] } });
  }
}
