// gRPC streams to the clock and to the servers, with or without TLS.

import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const { ClockService, AuctionService } = grpc.loadPackageDefinition(
  loader.loadSync(["damcore/v1/clock.proto", "damcore/v1/auction.proto"], {
    includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
    longs: String, // a run's id does not fit a Number
    enums: String,
    defaults: true,
    oneofs: true,
  }),
).damcore.v1;

export class Wire {
  constructor(tlsDir) {
    this.usesTls = Boolean(tlsDir);
    const read = (file) => readFileSync(join(tlsDir, file));
    this.credentials = tlsDir
      ? grpc.credentials.createSsl(read("ca.pem"), read("key.pem"), read("cert.pem"))
      : grpc.credentials.createInsecure();
  }

  join(address, onMessage, onEnd) {
    return this.#open(ClockService, "join", address, "clock.damq", onMessage, onEnd);
  }

  compete({ name, address }, onMessage, onEnd) {
    const host = `${createHash("sha256").update(name).digest("hex").slice(0, 32)}.server.damq`;
    return this.#open(AuctionService, "compete", address, host, onMessage, onEnd);
  }

  // `onEnd` is called once, whichever side ends the stream, and nothing is heard after it.
  #open(Service, method, address, host, onMessage, onEnd) {
    const client = new Service(`dns:///${address}`, this.credentials, {
      "grpc.enable_http_proxy": 0,
      "grpc.use_local_subchannel_pool": 1, // or a new stream would inherit an old one's backoff
      "grpc.keepalive_time_ms": 2000,
      ...(this.usesTls && { "grpc.ssl_target_name_override": host }),
    });
    const call = client[method]();
    let isOpen = true;
    const close = () => {
      if (!isOpen) return;
      isOpen = false;
      call.end();
      setTimeout(() => (call.cancel(), client.close()), 500).unref(); // once the last message is out
      onEnd();
    };
    call.on("data", (message) => isOpen && onMessage(message));
    call.on("error", close).on("end", close);
    return { send: (message) => isOpen && call.write(message), close };
  }
}
