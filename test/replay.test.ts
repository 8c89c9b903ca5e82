// Random writes run against the store and against plain maps, under watches that come and go,
// while the store is closed, vacuumed, rewound and trimmed. A watcher is right or is told, and is
// told only where it may have missed something.
import { setImmediate } from "node:timers/promises";
import Database from "better-sqlite3";
import fc from "fast-check";
import { MaxDetail, open } from "modelwatch";
import { expect, test } from "vitest";
import { restore } from "./support/files.js";
import { expectSame, file, latch, Replica, runs, table } from "./support/harness.js";
import { FILTERS, filter, models, Oracle, WRITES, write } from "./support/oracle.js";

const JOURNALS = [
  {},
  { keep: 0, minAge: 0 },
  { keep: 3, minAge: 0, max: 8 },
  { max: 3 },
  { keepBytes: 2000, minAge: 0 },
  { maxBytes: 3000 },
];

const writes = (minLength) => fc.array(write, { minLength, maxLength: 3 });
const block = (member) =>
  fc.record({ block: fc.array(member, { maxLength: 4 }), commits: fc.boolean() });

/** Each kind of step, which is a method of `Run`: how often it comes, and its argument. */
const STEPS = {
  together: [80, writes(1)],
  transact: [20, block(fc.oneof(write, write, block(fc.oneof(write, block(write)))))],
  watch: [
    24,
    fc.record({
      kinds: fc.subarray(["Node", "Leaf"], { minLength: 1 }),
      filter: fc.option(filter, { freq: 2 }),
      detail: fc.constantFrom(0, 1, MaxDetail, MaxDetail),
      pace: fc.constantFrom("quick", "slow", "stalled"),
      endsEvery: fc.constantFrom(Infinity, Infinity, 2, 5),
    }),
  ],
  end: [8, fc.nat()],
  resume: [12, fc.nat()],
  pause: [12, fc.boolean()],
  reopen: [6, fc.record({ queued: writes(0), ends: fc.boolean() })],
  backup: [4, fc.constant()],
  rewind: [8, fc.constantFrom("closed", "live")],
  vacuum: [1, writes(0)],
};

const step = fc.oneof(
  ...Object.entries(STEPS).map(([name, [weight, argument]]) => ({
    weight,
    arbitrary: fc.tuple(fc.constant(name), argument),
  })),
);

class Rollback extends Error {}

/** A replica, and the watches that feed it one after another. */
class Follower {
  hold = latch();

  constructor(plan) {
    this.plan = plan;
    this.models = plan.kinds.map((it) => models[it]);
    this.filter = FILTERS[plan.filter];
  }

  /** Resumes, unless the last watch was told that it cannot, or had not finished its snapshot. */
  start(db) {
    const { detail, pace, endsEvery } = this.plan;
    this.since = (!this.told && this.watch?.position) || undefined;
    this.from = this.since ?? db.position;
    if (!this.since) this.replica = new Replica(detail);
    Object.assign(this, { told: undefined, excused: false, accepted: !this.since, ended: latch() });
    let count = 0;
    const change = (event) => {
      this.accepted = true;
      this.replica.apply(event);
      if (++count === endsEvery && !this.steady) this.watch.end();
      return { slow: setImmediate, stalled: () => this.hold }[pace]?.();
    };
    const handler = {
      created: change,
      updated: change,
      deleted: change,
      parity: () => {
        this.accepted = true;
      },
      error: (error) => {
        this.told ??= error;
      },
      end: this.ended.release,
    };
    const options = { predicate: this.filter?.[0], detail, since: this.since };
    this.watch = db.watch(this.models, handler, options);
  }

  /** Lets a stalled handler go on, until `stall`. */
  release() {
    this.hold.release();
  }

  stall() {
    this.release();
    this.hold = latch();
  }
}

class Run {
  oracle = new Oracle();
  followers = [];
  /** The file's history: its commits, each with the models that its step changed. */
  commits = [];

  constructor(path, copy, journal) {
    Object.assign(this, { path, copy, journal });
  }

  async run(steps) {
    await this.open(true);
    this.first = this.db.position;
    try {
      for (const [name, argument] of steps) await this.take(name, argument);
      for (const follower of this.followers) await this.settle(follower);
    } finally {
      for (const follower of this.followers) follower.release();
      await this.db.close();
    }
  }

  async open(reset = false) {
    this.db = await open(this.path, Object.values(models), { reset, journal: this.journal });
    this.db.on("commit", ({ position, changes }) => this.commits.push({ position, changes }));
  }

  async take(name, argument) {
    await this[name](argument);
    this.noteKinds();
    for (const [kind, M] of Object.entries(models)) {
      for (const [predicate, matches] of FILTERS.slice(0, 3))
        expectSame(table(this.db, M, predicate), this.oracle.rows(kind, matches));
    }
  }

  noteKinds() {
    for (const commit of this.commits) commit.kinds ??= [...this.oracle.touched];
    this.oracle.touched.clear();
  }

  /** Applies a write to the oracle, and gives the outcome that the store must have. */
  predict({ name, kind, args }) {
    const undo = this.oracle.save();
    try {
      return WRITES[name][2](this.oracle, kind, ...args);
    } catch (error) {
      undo();
      return error.name;
    }
  }

  async attempt(target, { name, kind, args }) {
    try {
      return await WRITES[name][1](target, models[kind], ...args);
    } catch (error) {
      return error.name;
    }
  }

  stoodAt(at) {
    const covers = ({ position, changes }) => at <= position && at >= position - changes;
    return at === this.first || this.commits.some(covers);
  }

  /** Whether the journal's bounds let it trim a change to the models that follows a position. */
  mayLack({ plan, accepted }, at) {
    const { keep = Infinity, max = Infinity, keepBytes, maxBytes } = this.journal;
    const later = this.commits.filter(({ position }) => position > at);
    const count = later.reduce((sum, it) => sum + Math.min(it.changes, it.position - at), 0);
    const beyond = maxBytes || count > max || (!accepted && (keepBytes || count > keep));
    return (
      Boolean(beyond) && later.some(({ kinds }) => kinds.some((it) => plan.kinds.includes(it)))
    );
  }

  /** Ends a follower's watch, and judges what it was told. */
  async stop(follower) {
    follower.watch.end();
    follower.release();
    await follower.ended;
    const { told, since, excused, accepted, watch, from } = follower;
    if (since && accepted && !excused) expect(this.stoodAt(since), "resumed").toBe(true);
    if (!told) return;
    if (told.name !== "CompactedError") throw told;
    const at = watch.position || from;
    const justified = excused || !this.stoodAt(at) || this.mayLack(follower, at);
    expect(justified, `needlessly told: ${told.message}`).toBe(true);
    follower.excused = true;
  }

  start(follower) {
    follower.stall();
    follower.start(this.db);
  }

  /** Brings a follower level, and compares it with the table. */
  async settle(follower) {
    follower.steady = true;
    follower.release();
    const caughtUp = () =>
      follower.watch.caughtUp().then(
        () => follower.watch.alive,
        () => false,
      );
    while (!(await caughtUp()) || follower.told) {
      await this.stop(follower);
      follower.start(this.db);
    }
    follower.steady = false;
    follower.stall();
    follower.replica.expectToHold(
      this.db,
      follower.models,
      follower.filter?.[0],
      follower.plan.detail,
    );
  }

  /** Closes the store under whichever watches are live, and opens it again. */
  async restart(queued, meanwhile) {
    const written = this.together(queued);
    const closed = this.db.close();
    for (const follower of this.followers) follower.release();
    await Promise.all([written, closed]);
    this.noteKinds();
    for (const follower of this.followers) await this.stop(follower);
    meanwhile?.();
    await this.open();
    for (const follower of this.followers) this.start(follower);
  }

  async together(all) {
    const outcomes = await Promise.all(all.map((it) => this.attempt(this.db, it)));
    expectSame(
      outcomes,
      all.map((it) => this.predict(it)),
    );
  }

  async transact({ block, commits }, parent = this.db) {
    const undo = this.oracle.save();
    try {
      await parent.transaction(async (tx) => {
        for (const member of block) {
          if (member.block) await this.transact(member, tx);
          else expectSame(await this.attempt(tx, member), this.predict(member));
          await setImmediate();
        }
        if (!commits) throw new Rollback();
      });
    } catch (error) {
      if (!(error instanceof Rollback)) throw error;
      undo();
    }
  }

  watch(plan) {
    this.followers.push(new Follower(plan));
    this.start(this.followers.at(-1));
  }

  end(choice) {
    this.followers[choice % this.followers.length]?.watch.end();
  }

  async resume(choice) {
    const follower = this.followers[choice % this.followers.length];
    if (follower) await this.stop(follower).then(() => this.start(follower));
  }

  async pause(untilLevel) {
    await setImmediate();
    for (const follower of untilLevel ? this.followers : []) await this.settle(follower);
  }

  async reopen({ queued, ends }) {
    for (const { watch } of ends ? this.followers : []) watch.end();
    const live = this.followers.filter((it) => it.watch.alive && it.plan.endsEvery === Infinity);
    let level;
    await this.restart(queued, () => {
      level = live
        .filter(({ told }) => !told)
        .map((it) => [it, [...it.replica.rows.keys()].sort()]);
    });
    for (const [{ plan, filter }, keys] of level) {
      const keysOf = (kind) => this.oracle.rows(kind, filter?.[1]).map(({ id }) => `${kind}/${id}`);
      expect(keys, "level at the close").toEqual(plan.kinds.flatMap(keysOf).sort());
    }
  }

  async backup() {
    await this.db.backup(this.copy);
    this.saved = { undo: this.oracle.save(), commits: this.commits.length };
  }

  async rewind(how) {
    if (!this.saved) return this.backup();
    const { undo, commits } = this.saved;
    if (how === "closed") {
      return this.restart([], () => {
        restore(this.copy, this.path);
        this.commits.length = commits;
        undo();
      });
    }
    // As the shell's .restore. Where it takes back any commit, it ends all watches that are live.
    for (const follower of this.followers) {
      if (!follower.watch.alive) await this.stop(follower);
      follower.excused ||= this.commits.length > commits;
    }
    const source = new Database(this.copy, { readonly: true });
    await source.backup(this.path);
    source.close();
    this.commits.length = commits;
    undo();
  }

  async vacuum(queued) {
    await Promise.all([this.db.vacuum(), this.together(queued)]);
  }
}

test("whatever happens, the table equals the model, and every replay equals the table or is told", async () => {
  const [path, copy] = [file(), file()];
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...JOURNALS),
      fc.array(step, { maxLength: 50, size: "max" }),
      (journal, steps) => new Run(path, copy, journal).run(steps),
    ),
    runs(60),
  );
});
