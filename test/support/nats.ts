// Real NATS servers on loopback, and a proxy with which to cut the connections to them.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createConnection, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { vi } from "vitest";

const HOST = "127.0.0.1";

/** CI has the server, so there its absence fails the tests. */
export function lacksNats(what) {
  if (process.env.CI || spawnSync("nats-server", ["--version"]).status === 0) return false;
  process.stderr.write(
    `Skipped the tests of ${what}: there is no nats-server on the PATH. Get it with ` +
      '"apt-get install nats-server" or "brew install nats-server".\n',
  );
  return true;
}

/** Unlike `eventually`, it works in concurrent tests. */
export const until = (check, timeout = 30_000) => vi.waitUntil(check, { timeout, interval: 10 });
export const soon = (check, timeout = 30_000) => vi.waitFor(check, { timeout, interval: 20 });

export const connectTo = (...ports) =>
  connect({
    servers: ports.map((port) => `${HOST}:${port}`),
    maxReconnectAttempts: -1,
    reconnectTimeWait: 30,
    reconnectJitter: 10,
    ignoreClusterUpdates: true,
  });

async function listen(server) {
  await once(server.listen(0, HOST), "listening");
  return server.address().port;
}

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer());
  const ports = await Promise.all(servers.map(listen));
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

class Server {
  #child;
  #exited;

  constructor(port, folder, args) {
    Object.assign(this, { port, folder, args });
  }

  async start() {
    const args = ["-a", HOST, "-js", "-p", `${this.port}`, "-sd", this.folder, ...this.args];
    const child = spawn("nats-server", args, { stdio: ["ignore", "ignore", "pipe"] });
    this.#child = child;
    this.#exited = once(child, "close");
    let log = "";
    await new Promise((resolve, reject) => {
      child.stderr.on("data", (data) => {
        log = log.slice(-4000) + data;
        if (log.includes("Server is ready")) resolve();
      });
      this.#exited.then(() => reject(new Error(`nats-server ended:\n${log}`)), reject);
    });
  }

  async kill(signal = "SIGKILL") {
    this.#child.kill(signal);
    await this.#exited;
  }
}

/** One server, or a cluster. `admin` and `manager` reach it without a proxy. */
export async function startNats(size = 1) {
  const folder = mkdtempSync(join(tmpdir(), "modelwatch-nats-"));
  const free = await freePorts(2 * size);
  const ports = free.slice(0, size);
  const routes = free.slice(size).map((port) => `nats://${HOST}:${port}`);
  const servers = ports.map((port, at) => {
    const cluster = ["--cluster_name", "test", "--cluster", routes[at], "--routes", `${routes}`];
    const args = ["-n", `n${at}`, ...(size > 1 ? cluster : [])];
    return new Server(port, join(folder, `n${at}`), args);
  });
  const end = async () => {
    await Promise.allSettled(servers.map((server) => server.kill()));
    rmSync(folder, { recursive: true, force: true });
  };
  try {
    await Promise.all(servers.map((server) => server.start()));
    const admin = await connectTo(...ports);
    const manager = await jetstreamManager(admin, { checkAPI: false, timeout: 2000 });
    await soon(() => manager.streams.names().next());
    return { servers, ports, admin, manager, close: () => admin.close().finally(end) };
  } catch (error) {
    await end();
    throw error;
  }
}

/** The messages that a stream has from a sequence on: each one's header, `sequence` and `body`. */
export async function messagesOf({ streams }, stream, from = 1) {
  const { state } = await streams.info(stream);
  const messages = [];
  for (let seq = Math.max(from, state.first_seq); seq <= state.last_seq; seq++) {
    const text = (await streams.getMessage(stream, { seq }))?.string();
    if (!text) continue;
    const end = text.indexOf("\n");
    messages.push({ ...JSON.parse(text.slice(0, end)), sequence: seq, body: text.slice(end + 1) });
  }
  return messages;
}

/** Passes each connection on to the next of the ports. */
export async function startProxy(ports) {
  const sockets = new Set();
  const held = { up: undefined, down: undefined };
  let [turn, refusing] = [0, false];
  const forward = (from, to, way) => {
    sockets.add(from.setNoDelay());
    from.on("data", (data) => {
      proxy.onData?.(way, data);
      if (held[way]) held[way].push(() => to.write(data));
      else to.write(data);
    });
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      to.destroy();
    });
  };
  const server = createServer((client) => {
    if (refusing) return void client.destroy();
    const upstream = createConnection(ports[turn++ % ports.length], HOST);
    forward(client, upstream, "up");
    forward(upstream, client, "down");
  });
  const proxy = {
    port: await listen(server),
    /** Sees each chunk before it is passed on or held. */
    onData: undefined,
    /** Ends the connections, and refuses new ones. */
    cut() {
      refusing = true;
      for (const socket of sockets) socket.destroy();
    },
    /** Keeps what is sent `"up"` to the server or `"down"` from it, to deliver it late. */
    hold(...ways) {
      for (const way of ways) held[way] ??= [];
    },
    mend() {
      refusing = false;
      for (const way of ["up", "down"]) {
        for (const deliver of held[way] ?? []) deliver();
        held[way] = undefined;
      }
    },
    async close() {
      proxy.cut();
      await once(server.close(), "close");
    },
  };
  return proxy;
}
