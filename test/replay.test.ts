// Random writes run against the store and against plain maps, under watches that come and go.
import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import {
  And,
  ConflictError,
  Eq,
  ForeignKeyError,
  Gt,
  int,
  json,
  labels,
  Match,
  model,
  Not,
  NotFoundError,
  open,
  Selector,
  text,
} from "modelwatch";
import { expect, test } from "vitest";
import { file, Replica, runs, table } from "./support/harness.js";

const shared = {
  n: int().default(0),
  data: json("d1").default([]),
  labels: labels(),
  revision: int("incremented"),
};
const models = {
  Node: model("Node", { id: text("pk"), up: text("fk(Node +cascade)").nullable(), ...shared }),
  Leaf: model("Leaf", {
    id: text("pk"),
    up: text("fk(Node +must +cascade)").nullable(),
    ...shared,
  }),
};

const FILTERS = [
  [And(), () => true],
  [Gt("n", 1), (row) => row.n > 1],
  [Match({ a: "1" }), (row) => row.labels.a === "1"],
  [Selector("b!=2,a"), (row) => row.labels.b !== "2" && "a" in row.labels],
  [Not(Eq("up", "a")), (row) => row.up !== "a"],
];

/** What the store should do, with no SQL. A method that throws has been given a copy. */
class Oracle {
  tables = { Node: new Map(), Leaf: new Map() };

  put(kind, row) {
    if (kind === "Leaf" && row.up && !this.tables.Node.has(row.up)) throw new ForeignKeyError();
    this.tables[kind].set(row.id, row);
    return row;
  }
  insert(kind, row) {
    if (this.tables[kind].has(row.id)) throw new ConflictError();
    return this.put(kind, { up: null, n: 0, data: [], labels: {}, revision: 1, ...row });
  }
  update(kind, changes) {
    const stored = this.tables[kind].get(changes.id);
    if (!stored) throw new NotFoundError();
    const text = (row) => JSON.stringify(row, ["up", "n", "data", "labels", "a", "b"]);
    const row = { ...stored, ...changes };
    return text(row) === text(stored)
      ? stored
      : this.put(kind, { ...row, revision: row.revision + 1 });
  }
  upsert(kind, row) {
    return this.tables[kind].has(row.id) ? this.update(kind, row) : this.insert(kind, row);
  }
  delete(kind, id, spared = []) {
    if (!this.tables[kind].delete(id)) return false;
    for (const child of kind === "Node" ? ["Node", "Leaf"] : []) {
      for (const row of this.rows(child, (it) => it.up === id)) {
        if (child === "Leaf" || !spared.includes(row.id)) this.delete(child, row.id, spared);
      }
    }
    return true;
  }
  rows(kind, matches = () => true) {
    return [...this.tables[kind].values()].filter(matches).sort((a, b) => (a.id < b.id ? -1 : 1));
  }
  upsertMany(kind, rows) {
    return rows.filter((row) => this.tables[kind].get(row.id) !== this.upsert(kind, row)).length;
  }
  deleteAll(kind, rows, spared = []) {
    for (const { id } of rows) this.delete(kind, id, spared);
    return rows.length;
  }
}

const id = fc.constantFrom("a", "b", "c", "d", "e");
const pairs = fc
  .array(fc.tuple(fc.constantFrom("a", "b"), fc.constantFrom("1", "2")), { maxLength: 2 })
  .map(Object.fromEntries);
const fields = {
  up: fc.option(id, { freq: 2 }),
  n: fc.nat(3),
  data: fc.array(pairs, { maxLength: 1 }),
  labels: pairs,
};
const changes = fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const row = fc.tuple(id, changes).map(([id, rest]) => ({ id, ...rest }));
const rows = fc.uniqueArray(row, { selector: (it) => it.id, maxLength: 4 });
const filter = fc.nat(FILTERS.length - 1);

/** Each write: its arguments, the call on a store or transaction, and the same on the oracle. */
const WRITES = {
  insert: [[row], (db, M, it) => db.insert(M, it), (o, kind, it) => o.insert(kind, it)],
  update: [[row], (db, M, it) => db.update(M, it), (o, kind, it) => o.update(kind, it)],
  upsert: [[row], (db, M, it) => db.upsert(M, it), (o, kind, it) => o.upsert(kind, it)],
  delete: [[id], (db, M, it) => db.delete(M, it), (o, kind, it) => o.delete(kind, it)],
  insertMany: [
    [rows],
    (db, M, all) => db.insertMany(M, all),
    (o, kind, all) => all.map((it) => o.insert(kind, it)).length,
  ],
  upsertMany: [
    [rows],
    (db, M, all) => db.upsertMany(M, all),
    (o, kind, all) => o.upsertMany(kind, all),
  ],
  updateWhere: [
    [filter, changes],
    (db, M, f, set) => db.updateWhere(M, FILTERS[f][0], set),
    (o, kind, f, set) =>
      o.upsertMany(
        kind,
        o.rows(kind, FILTERS[f][1]).map(({ id }) => ({ id, ...set })),
      ),
  ],
  deleteWhere: [
    [filter],
    (db, M, f) => db.deleteWhere(M, FILTERS[f][0]),
    (o, kind, f) => o.deleteAll(kind, o.rows(kind, FILTERS[f][1])),
  ],
  reconcile: [
    [rows, fc.boolean()],
    (db, M, all, part) =>
      part
        ? db.reconcile(
            M,
            all.map((it) => ({ ...it, n: 2 })),
            { predicate: FILTERS[1][0] },
          )
        : db.reconcile(M, all),
    (o, kind, all, part) => {
      const given = all.map((it) => it.id);
      const created = given.filter((it) => !o.tables[kind].has(it)).length;
      const updated = o.upsertMany(kind, part ? all.map((it) => ({ ...it, n: 2 })) : all) - created;
      const others = o.rows(kind, (it) => !given.includes(it.id) && (!part || it.n > 1));
      return { created, updated, deleted: o.deleteAll(kind, others, given) };
    },
  ],
  rawUpdate: [
    [fc.nat(3)],
    (db, M, n) =>
      db.execute(
        `update ${M.name} set n = (n + 1) % 4, labels = json_set(labels, '$.a', '1') where n <= ?`,
        [n],
      ),
    (o, kind, n) => ({
      changes: o
        .rows(kind, (it) => it.n <= n)
        .map((it) => o.put(kind, { ...it, n: (it.n + 1) % 4, labels: { ...it.labels, a: "1" } }))
        .length,
    }),
  ],
  rawReplace: [
    [id],
    (db, M, it) => db.execute(`replace into ${M.name} (id) values (?)`, [it]),
    (o, kind, it) => {
      o.delete(kind, it);
      o.insert(kind, { id: it });
      return { changes: 1 };
    },
  ],
};

const kind = fc.constantFrom("Node", "Node", "Leaf");
const write = fc.oneof(
  ...Object.entries(WRITES).map(([name, [args]]) =>
    fc.record({ name: fc.constant(name), kind, args: fc.tuple(...args) }),
  ),
);
const block = (member) =>
  fc.record({ block: fc.array(member, { maxLength: 4 }), commits: fc.boolean() });
const step = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.record({ together: fc.array(write, { minLength: 1, maxLength: 3 }) }),
  },
  { weight: 3, arbitrary: block(fc.oneof(write, write, block(fc.oneof(write, block(write))))) },
  {
    weight: 3,
    arbitrary: fc.record({
      watch: fc.subarray(["Node", "Leaf"], { minLength: 1 }),
      filter: fc.option(filter),
      slow: fc.boolean(),
    }),
  },
  { weight: 2, arbitrary: fc.record({ resume: fc.nat() }) },
  { weight: 2, arbitrary: fc.constant({ pause: true }) },
  fc.constant({ reopen: true }),
);

class Rollback extends Error {}

class Run {
  oracle = new Oracle();
  watchers = [];
  errors = [];

  /** Applies a write to the oracle, and gives the outcome that the store must have. */
  predict({ name, kind, args }) {
    const before = structuredClone(this.oracle.tables);
    try {
      return WRITES[name][2](this.oracle, kind, ...args);
    } catch (error) {
      this.oracle.tables = before;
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

  async transact(parent, { block, commits }) {
    const before = structuredClone(this.oracle.tables);
    try {
      await parent.transaction(async (tx) => {
        for (const member of block) {
          if (member.block) await this.transact(tx, member);
          else expect(await this.attempt(tx, member)).toEqual(this.predict(member));
          await setImmediate();
        }
        if (!commits) throw new Rollback();
      });
    } catch (error) {
      if (!(error instanceof Rollback)) throw error;
      this.oracle.tables = before;
    }
  }

  /** Starts a watch, or resumes it. One that had not finished its snapshot must start afresh. */
  follow(watcher) {
    const since = watcher.watch?.position || undefined;
    if (!since) watcher.replica = new Replica();
    const change = (event) => {
      watcher.replica.apply(event);
      return watcher.slow ? setImmediate() : undefined;
    };
    watcher.ended = new Promise((end) => {
      const handler = {
        created: change,
        updated: change,
        deleted: change,
        end,
        error: (it) => this.errors.push(it),
      };
      watcher.watch = this.db.watch(watcher.models, handler, {
        predicate: watcher.predicate,
        since,
      });
    });
  }

  async run(path, steps) {
    this.db = await open(path, Object.values(models), { reset: true });
    try {
      for (const next of steps) await this.take(path, next);
      for (const { watch } of this.watchers) await watch.caughtUp();
      expect(this.errors).toEqual([]);
      for (const it of this.watchers) it.replica.expectToHold(this.db, it.models, it.predicate);
    } finally {
      await this.db.close();
    }
  }

  async take(path, next) {
    if (next.together) {
      const outcomes = await Promise.all(next.together.map((it) => this.attempt(this.db, it)));
      expect(outcomes).toEqual(next.together.map((it) => this.predict(it)));
    } else if (next.block) {
      await this.transact(this.db, next);
    } else if (next.watch) {
      this.watchers.push({
        models: next.watch.map((it) => models[it]),
        predicate: FILTERS[next.filter]?.[0],
        slow: next.slow,
      });
      this.follow(this.watchers.at(-1));
    } else if (next.pause) {
      await setImmediate();
    } else {
      const chosen = next.reopen
        ? this.watchers
        : this.watchers.filter((_, at, all) => at === next.resume % all.length);
      for (const { watch } of chosen) watch.end();
      await Promise.all(chosen.map(({ ended }) => ended));
      if (next.reopen) {
        await this.db.close();
        this.db = await open(path, Object.values(models));
      }
      for (const watcher of chosen) this.follow(watcher);
    }
    for (const [kind, M] of Object.entries(models)) {
      for (const [predicate, matches] of FILTERS.slice(0, 3))
        expect(table(this.db, M, predicate)).toEqual(this.oracle.rows(kind, matches));
    }
  }
}

test("whatever is written, the table equals the model and every replay equals the table", async () => {
  const path = file();
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 40, size: "max" }), (steps) =>
      new Run().run(path, steps),
    ),
    runs(120),
  );
});
