// Random writes, and what each of them should do to plain maps.
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import {
  And,
  bytes,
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
  Selector,
  text,
} from "modelwatch";

const shared = {
  slot: text("key"),
  n: int().default(0),
  data: json("d1").default([]),
  note: text("d1").nullable(),
  raw: bytes("d2").nullable(),
  labels: labels(),
  revision: int("incremented"),
};
export const models = {
  Node: model("Node", { id: text("pk"), up: text("fk(Node +cascade)").nullable(), ...shared }),
  Leaf: model("Leaf", {
    id: text("pk"),
    up: text("fk(Node +must +cascade)").nullable(),
    ...shared,
  }),
};

/** An entry holds a value of 512 bytes itself, and not one of 513. */
const SIZES = [0, 512, 513, 900];
const notes = SIZES.flatMap((size) => ["é".padEnd(size - 1, "x"), "y".repeat(size)]);
const raws = SIZES.flatMap((size) => [0, 1].map((fill) => new Uint8Array(size).fill(fill)));
const documents = SIZES.slice(1).flatMap((size) => [..."xy"].map((it) => [it.repeat(size - 4)]));

export const FILTERS = [
  [And(), () => true],
  [Gt("n", 1), (row) => row.n > 1],
  [Match({ a: "1" }), (row) => row.labels.a === "1"],
  [Selector("b!=2,a"), (row) => row.labels.b !== "2" && "a" in row.labels],
  [Not(Eq("up", "a")), (row) => row.up !== "a"],
  [Gt("note", "yy"), (row) => row.note !== null && row.note > "yy"],
];

const DEFAULTS = { up: null, n: 0, data: [], note: null, raw: null, labels: {}, revision: 1 };

/** What the store should do, with no SQL. Where a method throws, its caller undoes it. */
export class Oracle {
  tables = { Node: new Map(), Leaf: new Map() };
  /** The models that have had a change. */
  touched = new Set();

  /** Gives a function that takes the tables back to this moment. */
  save() {
    const [{ Node, Leaf }, touched] = [this.tables, [...this.touched]];
    const saved = { Node: [...Node], Leaf: [...Leaf] };
    return () => {
      this.tables = { Node: new Map(saved.Node), Leaf: new Map(saved.Leaf) };
      this.touched = new Set(touched);
    };
  }
  put(kind, row) {
    if (kind === "Leaf" && row.up && !this.tables.Node.has(row.up)) throw new ForeignKeyError();
    if (!isDeepStrictEqual(this.tables[kind].get(row.id), row)) this.touched.add(kind);
    this.tables[kind].set(row.id, row);
    return row;
  }
  insert(kind, row) {
    if (this.tables[kind].has(row.id)) throw new ConflictError();
    return this.put(kind, { ...DEFAULTS, ...row });
  }
  update(kind, changes) {
    const stored = this.tables[kind].get(changes.id);
    if (!stored) throw new NotFoundError();
    const row = { ...stored, ...changes };
    return isDeepStrictEqual(row, stored)
      ? stored
      : this.put(kind, { ...row, revision: row.revision + 1 });
  }
  upsert(kind, row) {
    return this.tables[kind].has(row.id) ? this.update(kind, row) : this.insert(kind, row);
  }
  delete(kind, id, spared = []) {
    if (!this.tables[kind].delete(id)) return false;
    this.touched.add(kind);
    for (const child of kind === "Node" ? ["Node", "Leaf"] : []) {
      for (const row of this.rows(child, (it) => it.up === id)) {
        if (child === "Leaf" || !spared.includes(row.id)) this.delete(child, row.id, spared);
      }
    }
    return true;
  }
  rekey(kind, from, id) {
    const stored = this.tables[kind].get(from);
    if (!stored) return 0;
    if (id !== from) {
      if (this.tables[kind].has(id)) throw new ConflictError();
      const referred = kind === "Node" && this.rows("Leaf", (it) => it.up === from).length;
      if (referred) throw new ForeignKeyError();
      this.tables[kind].delete(from);
    }
    this.put(kind, { ...stored, id, slot: `${id}0` });
    return 1;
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
  data: fc.oneof(fc.array(pairs, { maxLength: 1 }), fc.constantFrom(...documents)),
  note: fc.constantFrom(null, ...notes),
  raw: fc.constantFrom(null, ...raws),
  labels: pairs,
};
const changes = fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const patch = fc.tuple(id, changes).map(([id, rest]) => ({ id, ...rest }));
/** Each row has two natural keys of its own to move between. */
const row = fc.tuple(patch, fc.nat(1)).map(([it, n]) => ({ ...it, slot: it.id + n }));
const rows = fc.uniqueArray(row, { selector: (it) => it.id, maxLength: 4 });
export const filter = fc.nat(FILTERS.length - 1);

/** Each write: its arguments, the call on a store or transaction, and the same on the oracle. */
export const WRITES = {
  insert: [[row], (db, M, it) => db.insert(M, it), (o, kind, it) => o.insert(kind, it)],
  update: [[patch], (db, M, it) => db.update(M, it), (o, kind, it) => o.update(kind, it)],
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
    (db, M, it) => db.execute(`replace into ${M.name} (id, slot) values (?, ?)`, [it, `${it}0`]),
    (o, kind, it) => {
      o.delete(kind, it);
      o.insert(kind, { id: it, slot: `${it}0` });
      return { changes: 1 };
    },
  ],
  rawRekey: [
    [id, id],
    (db, M, from, to) =>
      db.execute(`update ${M.name} set id = ?, slot = ? where id = ?`, [to, `${to}0`, from]),
    (o, kind, from, to) => ({ changes: o.rekey(kind, from, to) }),
  ],
};

const kind = fc.constantFrom("Node", "Node", "Leaf");
export const write = fc.oneof(
  ...Object.entries(WRITES).map(([name, [args]]) =>
    fc.record({ name: fc.constant(name), kind, args: fc.tuple(...args) }),
  ),
);
