// A NATS server of the benchmark's own, and replicas of one stream on it.
import { spawn as run } from "node:child_process";
import { once } from "node:events";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { spawn, withFile } from "./measure.js";

const STREAM = "bench";

async function end(child) {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill("SIGKILL");
  await once(child, "exit");
}

/** With the port -1 the server picks a free one, and logs it. */
function address(server) {
  return new Promise((resolve, reject) => {
    let found;
    createInterface(server.stderr).on("line", (line) => {
      found ??= /client connections on (\S+)/.exec(line)?.[1];
      if (line.includes("Server is ready")) resolve(found);
    });
    server.once("error", reject);
    server.once("exit", (code) => reject(new Error(`nats-server ended with ${code}`)));
  });
}

async function streamBytes(servers) {
  const nats = await connect({ servers });
  try {
    return (await (await jetstreamManager(nats)).streams.info(STREAM)).state.bytes;
  } finally {
    await nats.close();
  }
}

/** `start(name)` runs a replica on the file of that name. All processes end with `work`. */
export function withGroup(large, work) {
  return withFile(async (path) => {
    const folder = dirname(path);
    const server = run("nats-server", ["-a", "127.0.0.1", "-js", "-p", "-1", "-sd", folder], {
      stdio: ["ignore", "ignore", "pipe"],
    });
    const children = [server];
    try {
      const servers = await address(server);
      const start = async (name, flags = []) => {
        const args = [join(folder, `${name}.db`), servers, STREAM, large];
        const { child, next } = spawn("replicas-worker.js", args, flags);
        children.unshift(child);
        await next();
        const ask = (...command) => {
          child.send(command);
          return next().then(({ result }) => result);
        };
        return { ask, kill: () => end(child) };
      };
      return await work({ start, streamBytes: () => streamBytes(servers) });
    } finally {
      for (const child of children) await end(child);
    }
  });
}
