// Bulk writes of over 8 MB, which are made on a thread of their own.
import fc from "fast-check";
import {
  And,
  BusyError,
  ClosedError,
  ConflictError,
  Gt,
  Has,
  int,
  int64,
  json,
  model,
  open,
  StorageError,
  text,
} from "modelwatch";
import { expect, test } from "vitest";
import { commitsAside } from "./support/aside.js";
import { integrity } from "./support/files.js";
import {
  expectSame,
  file,
  finish,
  latch,
  record,
  replicate,
  runs,
  script,
  store,
  table,
} from "./support/harness.js";

const Shelf = model("Shelf", { id: int("pk") });
const Doc = model("Doc", {
  id: int("pk"),
  shelf: int("fk(Shelf +must +cascade)").default(1),
  n: int().default(0),
  tags: json().default([]),
  body: text().default(""),
});

const BALLAST = "x".repeat(8.5 * 2 ** 20);
const docs = (count, letter = "a") =>
  Array.from({ length: count }, (_, at) => ({ id: at + 1, body: letter.repeat(100_000) }));

async function shelved(path = file()) {
  const db = await store([Shelf, Doc], {}, path);
  await db.insert(Shelf, { id: 1 });
  return db;
}

test("the event loop runs during the commit of every kind of large bulk write", async () => {
  const db = await shelved();
  const check = replicate(db, Doc);
  const commits = [];
  db.on("commit", ({ changes }) => commits.push(changes));
  const arriving = async function* () {
    yield* docs(100, "c");
  };
  const many = Array.from({ length: 40_000 }, (_, at) => ({ id: 1000 + at }));
  const writes = {
    insertMany: () => db.insertMany(Doc, docs(100)),
    upsertMany: () => db.upsertMany(Doc, docs(100, "b").values()),
    "reconcile of an async source": () => db.reconcile(Doc, arriving()),
    "reconcile that deletes": () => db.reconcile(Doc, docs(2, "c")),
  };
  for (const [name, write] of Object.entries(writes)) {
    expect(await commitsAside(db, write), name).toBe(true);
  }
  await check();
  expect(commits).toEqual([100, 100, 100, 98]);

  const quiet = await shelved();
  await quiet.insertMany(Doc, many);
  expect(await commitsAside(quiet, () => quiet.updateWhere(Doc, And(), { n: 1 }))).toBe(true);
  expect(quiet.count(Doc, Gt("n", 0))).toBe(many.length);
});

test("a collection whose first rows are small changes threads once it proves large", async () => {
  const small = Array.from({ length: 3000 }, (_, at) => ({ id: 1000 + at }));
  const rows = [...small, ...docs(100)];
  const results = {
    insertMany: 3100,
    upsertMany: 3100,
    reconcile: { created: 3100, updated: 0, deleted: 0 },
  };
  for (const [call, result] of Object.entries(results)) {
    const db = await shelved();
    const check = replicate(db, Doc);
    const write = async () => expect(await db[call](Doc, rows)).toEqual(result);
    expect(await commitsAside(db, write), call).toBe(true);
    expect(db.list(Doc, { sort: ["id"] }).map(({ id }) => id)).toEqual(
      [...docs(100), ...small].map(({ id }) => id),
    );
    await check();
  }
});

const each = (make) => Array.from({ length: 250 }, (_, at) => ({ id: at + 1, ...make(at) }));
const HEAVY = "h".repeat(100_000);
const lateHeavy = (at) => ({ shelf: 1 + (at % 10), body: at < 20 ? "" : HEAVY });

test.each([
  [
    "an integer beside large values",
    lateHeavy,
    (db) =>
      db.upsertMany(
        Doc,
        each(() => ({ n: 1000 })),
      ),
  ],
  [
    "the same from a generator",
    lateHeavy,
    (db) =>
      db.reconcile(
        Doc,
        (function* () {
          yield* each(() => ({ n: 1000 }));
        })(),
      ),
  ],
  [
    "clearing large values",
    lateHeavy,
    (db) =>
      db.upsertMany(
        Doc,
        each(() => ({ body: "" })),
      ),
  ],
  ["an updateWhere beside them", lateHeavy, (db) => db.updateWhere(Doc, And(), { n: 1000 })],
  ["an updateWhere that sets one", () => ({}), (db) => db.updateWhere(Doc, And(), { body: HEAVY })],
  ["deletes whose first rows are small", lateHeavy, (db) => db.reconcile(Doc, [])],
  ["the cascades of a few parents", lateHeavy, (db) => db.deleteWhere(Shelf, And())],
])("a write that is given little and writes much changes threads: %s", async (_, make, write) => {
  const db = await store([Shelf, Doc]);
  await db.insertMany(Shelf, each(() => ({})).slice(0, 10));
  await db.insertMany(Doc, each(make));
  const check = replicate(db, Doc);
  const trial = await db.begin();
  const expected = [write(trial), table(trial, Doc)];
  trial.end();
  const aside = async () => expectSame([await write(db), table(db, Doc)], expected);
  expect(await commitsAside(db, aside)).toBe(true);
  await check();
});

test("the cascades of a deleteWhere count towards its size", async () => {
  const db = await store([Shelf, Doc]);
  const all = docs(100).map((doc) => ({ ...doc, shelf: doc.id }));
  await db.insertMany(
    Shelf,
    Array.from(all, ({ id }) => ({ id })),
  );
  await db.insertMany(Doc, all);
  expect(await commitsAside(db, () => db.deleteWhere(Shelf, And()))).toBe(true);
  expect(db.count(Doc)).toBe(0);
});

test("a small write stays on the calling thread, and so does one whose predicate runs JavaScript", async () => {
  const db = await shelved();
  expect(await commitsAside(db, () => db.insertMany(Doc, docs(20)))).toBe(false);
  const tagged = docs(100).map((doc) => ({ ...doc, tags: ["x"] }));
  const predicate = Has("tags", "x");
  expect(await commitsAside(db, () => db.reconcile(Doc, tagged, { predicate }))).toBe(false);
  expect(await db.updateWhere(Doc, And(), { tags: ["x", "y"], body: "b".repeat(1e5) })).toBe(100);
  expect(await db.deleteWhere(Doc, predicate)).toBe(100);
});

const keys = { text: text("pk"), int: int("pk"), int64: int64("pk") };
const small = fc.integer({ min: 1, max: 40 });

test("a large write gives the results, errors, rows and events that it gives on the calling thread", async () => {
  const row = fc.record({ id: small, name: small, slot: small, n: fc.nat(1), bare: fc.boolean() });
  const tidy = fc
    .uniqueArray(small, { minLength: 10 })
    .chain((ids) =>
      fc
        .tuple(fc.nat(3), fc.nat(1), fc.boolean())
        .map(([shift, n, bare]) => ids.map((id) => ({ id, name: id, slot: id + shift, n, bare }))),
    );
  const rows = fc.oneof(
    tidy,
    fc.tuple(tidy, fc.array(row, { maxLength: 2 })).map((it) => it.flat()),
  );
  const writes = fc.array(fc.tuple(fc.constantFrom("upsertMany", "reconcile"), rows), {
    minLength: 3,
    maxLength: 3,
  });
  const property = fc.asyncProperty(
    fc.constantFrom(...Object.keys(keys)),
    writes,
    async (type, all) => {
      const M = model("M", {
        id: keys[type],
        name: int("key"),
        slot: int("unique").nullable(),
        n: int().default(0),
        body: text("d1").default(""),
        revision: int("incremented"),
      });
      const toKey = { text: String, int: Number, int64: BigInt }[type];
      const outcomes = [];
      for (const path of [file(), ":memory:"]) {
        const db = await open(path, [M]);
        const events = record(db, M, { detail: 0 });
        const results = [];
        for (const [call, given] of all) {
          const list = given.map(({ id, bare, ...rest }) =>
            bare ? rest : { ...rest, id: toKey(id) },
          );
          const ballast = { id: toKey(1000), name: 1000, body: BALLAST };
          results.push(await db[call](M, [ballast, ...list]).catch(String));
        }
        const seen = (await events.all()).map(({ id, ...event }) => event);
        outcomes.push({ results, seen, rows: table(db, M, undefined, 0) });
        await db.close({ delete: true });
      }
      expectSame(...outcomes);
    },
  );
  await fc.assert(property, runs(6));
});

test("a large write that fails changes nothing, ends its source, and leaves the store usable", async () => {
  const db = await shelved();
  await db.insert(Doc, { id: 3 });
  const { position } = db;
  let ended = 0;
  function* source(last) {
    try {
      yield* docs(200).slice(last ? 3 : 0);
      throw last;
    } finally {
      ended++;
    }
  }
  await expect(db.insertMany(Doc, source())).rejects.toThrow(ConflictError);
  await expect(db.reconcile(Doc, source(new Error("no more")))).rejects.toThrow("no more");
  await db.execute("PRAGMA max_page_count = 1000");
  await expect(db.upsertMany(Doc, docs(100))).rejects.toThrow(StorageError);
  expect([ended, db.position, db.count(Doc)]).toEqual([2, position, 1]);
  expect(await db.insert(Doc, { id: 4 })).toMatchObject({ id: 4 });
});

test("reads see none of a large write until it commits, and later writes wait for it", async () => {
  const db = await shelved();
  const counts = new Set();
  let later;
  function* source() {
    for (const doc of docs(150)) {
      counts.add(db.count(Doc));
      if (doc.id === 140) later = db.update(Doc, { id: 150, n: 1 });
      yield doc;
    }
  }
  await db.insertMany(Doc, source());
  expect([[...counts], (await later).n]).toEqual([[0], 1]);
});

test("a write that cannot get the file's lock has read none of its rows", async () => {
  const path = file();
  const [db, other] = [await shelved(path), await store([Shelf, Doc], { timeout: 10 }, path)];
  const rows = (function* () {
    yield* docs(2);
  })();
  const tx = await db.begin();
  await expect(other.reconcile(Doc, rows)).rejects.toThrow(BusyError);
  tx.end();
  expect(await db.reconcile(Doc, rows)).toEqual({ created: 2, updated: 0, deleted: 0 });
});

test("a large write is right in a process that has replaced Promise", async () => {
  const program = script(`
    globalThis.Promise = class extends Promise {};
    const M = mw.model("M", { id: mw.int("pk"), body: mw.text() });
    const db = await mw.open(process.argv[2], [M]);
    const rows = Array.from({ length: 100 }, (_, id) => ({ id, body: "x".repeat(1e5) }));
    console.log(await db.upsertMany(M, rows), await db.deleteWhere(M, mw.And()));`);
  const { stdout, stderr } = await finish([program, file()], { env: { NO_COLOR: "1" } });
  expect([stdout, stderr]).toEqual(["100 100", ""]);
});

test("a close that runs out of time gives up a large write whole", async () => {
  const path = file();
  const db = await open(path, [Shelf, Doc], { timeout: 50 });
  await db.insert(Shelf, { id: 1 });
  const begun = latch();
  function* endless() {
    yield* docs(100);
    for (let id = 1000; ; id++) {
      begun.release();
      yield { id };
    }
  }
  const refused = expect(db.upsertMany(Doc, endless())).rejects.toThrow(ClosedError);
  await begun;
  await db.close();
  await refused;
  const again = await store([Shelf, Doc], {}, path);
  expect([again.count(Doc), integrity(again)]).toEqual([0, "ok"]);
});

test.each(['INSERT INTO "M"', "UPDATE _changes"])(
  "process.exit() in a large write, after %s, gives its own code and a whole file",
  async (statement) => {
    const path = file();
    const program = script(`
      const M = mw.model("M", { id: mw.int("pk"), body: mw.text() });
      const db = await mw.open(process.argv[2], [M]);
      db.on("statement", ({ sql }) => {
        if (sql.startsWith(process.argv[3])) setImmediate(() => process.exit(7));
      });
      await db.upsertMany(M, Array.from({ length: 100 }, (_, id) => ({ id, body: "x".repeat(1e5) })));`);
    const { code, stderr } = await finish([program, path, statement]);
    const db = await store(undefined, {}, path);
    expect([code, stderr, integrity(db), db.count(db.models.M) % 100]).toEqual([7, "", "ok", 0]);
  },
);
