import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFailed, onTestFinished, test } from "vitest";
import { folder, long, root, runs } from "./support/harness.js";
import { lacksNats, messagesOf, soon, startNats, startProxy, until } from "./support/nats.js";

const STREAM = "chaos";
const LEASE = long ? 1200 : 600;
const PATIENCE = long ? 120_000 : 30_000;

/** A replica's process, behind a proxy of its own. */
class Candidate {
  answers = new Map();

  constructor(name, proxy, settings, hear) {
    Object.assign(this, { name, proxy, settings, hear });
  }

  start(seed) {
    const settings = JSON.stringify({ ...this.settings, port: this.proxy.port, seed });
    this.child = spawn(process.execPath, [join(root, "test/support/chaos-replica.js"), settings]);
    this.exited = once(this.child, "close");
    this.exited.then(([code, signal]) => this.hear(this, { note: `ended by ${signal ?? code}` }));
    this.child.stdin.on("error", () => {});
    this.child.stderr.on("data", (data) => this.hear(this, { violation: `${data}` }));
    createInterface(this.child.stdout).on("line", (line) => {
      const message = JSON.parse(line);
      if (message.asked) this.answers.set(message.asked, message);
      else this.hear(this, message);
    });
  }

  async kill() {
    this.child.kill("SIGKILL");
    await this.exited;
  }

  /** What it holds once it has caught up. With `quiet`, it writes no more. */
  async report(quiet = false) {
    const asked = performance.now();
    this.answers.clear();
    this.child.stdin.write(`${JSON.stringify({ asked, quiet })}\n`);
    return soon(() => {
      expect(this.answers.has(asked), `${this.name} has caught up`).toBe(true);
      return this.answers.get(asked);
    }, PATIENCE);
  }
}

test.skipIf(lacksNats("replicas under random faults"))(
  "three replicas lose nothing that was confirmed and end up equal, whatever fails",
  { timeout: long ? 3_600_000 : 120_000 },
  async () => {
    let state = runs(1).seed;
    const random = (below) => {
      state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
      return Math.floor((state / 2 ** 32) * below);
    };
    const nats = await startNats(long ? 3 : 1);
    onTestFinished(nats.close);
    const { streams } = nats.manager;

    const [story, violations, confirmed] = [[], [], new Set()];
    const tell = (line) => story.push(`${Math.round(performance.now())} ${line}`);
    onTestFailed(() => console.error(story.slice(-60).join("\n")));
    let leader;
    let confirmations = 0;
    const hear = (from, message) => {
      if (!message.confirmed) tell(`${from.name}: ${message.note ?? message.violation}`);
      if (message.violation) violations.push(`${from.name}: ${message.violation}`);
      if (!message.confirmed) return;
      confirmed.add(message.confirmed);
      confirmations++;
      leader = from;
    };
    const place = folder();
    const candidates = [];
    for (const name of ["a", "b", "c"]) {
      const settings = { path: join(place, `${name}.db`), lease: LEASE, copies: nats.ports.length };
      const candidate = new Candidate(name, await startProxy(nats.ports), settings, hear);
      candidate.start(random(2 ** 31));
      candidates.push(candidate);
      onTestFinished(() => candidate.kill().then(candidate.proxy.close));
    }

    const progress = (count = 3) => {
      const goal = confirmations + count;
      return until(() => violations.length || confirmations >= goal, PATIENCE);
    };
    const pastLease = () => sleep(LEASE * 1.5);
    let streamLost = false;
    const lose = (how) => {
      streamLost = true;
      return soon(how, PATIENCE);
    };
    /** Each takes a candidate, a share of the lease and a number, and mends what it broke. */
    const faults = {
      async kill(candidate, time, number) {
        await candidate.kill();
        await sleep(time);
        candidate.start(number);
      },
      async suspend({ child }) {
        child.kill("SIGSTOP");
        await pastLease();
        child.kill("SIGCONT");
      },
      async cut({ proxy }, time) {
        proxy.cut();
        await sleep(time);
        proxy.mend();
      },
      // What a leader sent arrives when another has long taken over.
      async delay({ proxy }) {
        proxy.hold("up");
        await pastLease();
        await sleep(LEASE / 2);
        proxy.mend();
      },
      async restart(_, time, number) {
        const server = nats.servers[number % nats.servers.length];
        await server.kill(long || number % 2 ? "SIGKILL" : "SIGTERM");
        await sleep(time);
        await server.start();
      },
      // One that is cut off meanwhile comes back to a gap.
      async purge(_, time) {
        const { proxy } = candidates.find((it) => it !== leader);
        proxy.cut();
        await sleep(time / 2 + 100);
        await lose(() => streams.purge(STREAM));
        proxy.mend();
      },
      // One that is only suspended, for more messages than it had asked for, meets the gap as it reads on.
      async outrun() {
        const { child } = candidates.find((it) => it !== leader);
        child.kill("SIGSTOP");
        await progress(45);
        await lose(() => streams.purge(STREAM));
        await progress();
        child.kill("SIGCONT");
      },
      delete: () =>
        lose(() =>
          streams.delete(STREAM).catch((error) => {
            if (error.name !== "StreamNotFoundError") throw error;
          }),
        ),
    };

    let read = 1;
    const audit = async () => {
      await progress();
      if (streamLost) read = 1;
      const messages = await soon(async () => {
        const found = await messagesOf(nats.manager, STREAM, read);
        const { first_seq } = (await streams.info(STREAM)).state;
        expect(found.at(-1).base.sequence).toBeGreaterThanOrEqual(first_seq);
        return found;
      }, PATIENCE);
      read = messages.at(-1).sequence;
      const intruders = messages.filter((message, at) => {
        const before = messages[at - 1];
        const follows = message.type === "claim" ? message.after : message.term;
        return before?.sequence === message.sequence - 1 && follows && follows !== before.term;
      });
      expect(intruders.map(({ body, ...header }) => header)).toEqual([]);

      const due = [...confirmed];
      for (const { receipts } of await Promise.all(candidates.map((it) => it.report()))) {
        const held = new Set(receipts);
        const missing = due.filter((id) => !held.has(id));
        // Only what the leader lacks too can have gone with the stream.
        const kept = streamLost && missing.length ? (await leader.report()).receipts : missing;
        expect(missing.filter((id) => kept.includes(id))).toEqual([]);
        for (const id of missing) confirmed.delete(id);
      }
      streamLost = false;
      expect(violations).toEqual([]);
    };

    await audit();
    const names = Object.keys(faults);
    let [deck, count] = [[], 0];
    while (count < (long ? 200 : names.length)) {
      if (!deck.length) deck = [...names];
      // Faults that come together have different victims, and the first is the leader.
      const victims = [leader, ...candidates.filter((it) => it !== leader)];
      const round = Array.from({ length: Math.min(deck.length, 1 + random(long ? 3 : 1)) }, () =>
        deck.splice(random(deck.length), 1).at(0),
      );
      count += round.length;
      tell(`${count}: ${round.map((name, at) => `${name} ${victims[at].name}`).join(", ")}`);
      await Promise.all(
        round.map((name, at) => faults[name](victims[at], random(LEASE * 1.5), random(2 ** 31))),
      );
      await audit();
    }

    await Promise.all(candidates.map((it) => it.report(true)));
    await soon(async () => {
      const reports = await Promise.all(candidates.map((it) => it.report(true)));
      expect(reports.map((it) => it.replayed)).toEqual([true, true, true]);
      expect(new Set(reports.map((it) => it.digest)).size).toBe(1);
      const held = new Set(reports[0].receipts);
      expect([...confirmed].filter((id) => !held.has(id))).toEqual([]);
    }, PATIENCE);
    expect(violations).toEqual([]);
  },
);
