// Replicas in this process, for tests that run concurrently and so cannot use the global hooks.
import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jetstream } from "@nats-io/jetstream";
import { NotLeaderError, open } from "modelwatch";
import { replicate } from "modelwatch/nats";
import { afterAll, beforeAll, test } from "vitest";
import { expectSame, Item, table } from "./harness.js";
import { connectTo, lacksNats, messagesOf, startNats, startProxy, until } from "./nats.js";

/** For a store that must notice silence. The others keep the default, which no busy machine outlasts. */
export const SHORT = 900;

/** One test's stream, and its stores. */
class Scene {
  stream = `s${randomUUID()}`;
  #folder = mkdtempSync(join(tmpdir(), "modelwatch-test-"));
  #endings = [];

  constructor(nats) {
    this.nats = nats;
  }

  get streams() {
    return this.nats.manager.streams;
  }

  defer(ending) {
    this.#endings.unshift(ending);
  }

  /** Leaves the shared server for one that the test may stop. */
  async ownServer(size = 1) {
    this.nats = await startNats(size);
    this.defer(this.nats.close);
    return this.nats.servers[0];
  }

  /** A store with a connection through its own proxy. It is no replica yet. */
  async store({ models = [Item], path = join(this.#folder, `${randomUUID()}.db`), ...rest } = {}) {
    const proxy = await startProxy(this.nats.ports);
    const connection = await connectTo(proxy.port);
    const db = await open(path, models, rest);
    this.defer(async () => {
      proxy.mend();
      await db.close();
      await connection.close();
      await proxy.close();
    });
    const node = { db, path, models, proxy, connection, errors: [], signals: [] };
    node.follow = (options = {}) => {
      const error = (it) => node.errors.push(it);
      node.replica = replicate(db, connection, { stream: this.stream, error, ...options });
      return node;
    };
    node.stand = (options = {}) =>
      node.follow({ lead: (signal) => node.signals.push(signal), ...options });
    return node;
  }

  async #joined(how, { lease, ...options } = {}) {
    const node = (await this.store(options))[how]({ lease });
    await node.replica.caughtUp();
    return node;
  }

  follower = (options = {}) => this.#joined("follow", options);
  candidate = (options = {}) => this.#joined("stand", options);

  async leader(options = {}) {
    const node = await this.candidate(options);
    await leads(node);
    await node.replica.caughtUp();
    return node;
  }

  messages = () => messagesOf(this.nats.manager, this.stream);

  publish = (data) => jetstream(this.nats.admin).publish(`modelwatch.${this.stream}`, data);

  async end() {
    for (const ending of this.#endings) await ending();
    rmSync(this.#folder, { recursive: true, force: true });
  }
}

/** Gives a `test` whose function takes a scene on the file's server. */
export function scenes(what) {
  const lacking = lacksNats(what);
  let nats;
  if (!lacking) {
    beforeAll(async () => {
      nats = await startNats();
    });
    afterAll(() => nats?.close());
  }
  return (name, run) =>
    test.skipIf(lacking).concurrent(name, ({ onTestFinished }) => {
      const scene = new Scene(nats);
      onTestFinished(() => scene.end());
      return run(scene);
    });
}

export const leads = (node) => until(() => node.replica.role === "leader");

/** Writes until that is confirmed, since a busy machine can cost a store a short lease. */
export async function confirm(node, write) {
  for (;;) {
    await leads(node);
    const signal = node.signals.at(-1);
    try {
      await write(node.db);
      if (!signal.aborted) return await node.replica.caughtUp();
    } catch (error) {
      if (!(error instanceof NotLeaderError)) throw error;
    }
  }
}

export const rowsOf = ({ db, models }) => models.map((M) => table(db, M));

export async function expectLevel(leader, ...followers) {
  await leader.replica.caughtUp();
  for (const follower of followers) {
    await follower.replica.caughtUp();
    expectSame(rowsOf(follower), rowsOf(leader));
  }
}

/** The error with which a replica has stopped by itself. */
export async function stopped({ replica }) {
  return until(() =>
    replica.caughtUp().then(
      () => undefined,
      (error) => error,
    ),
  );
}
