import { copyFileSync, readFileSync } from "node:fs";
import Database from "better-sqlite3";
import { CompactedError, Eq, Has, Match, model, open, SchemaError, text } from "modelwatch";
import { expect, onTestFinished, test } from "vitest";
import { events, first, Owner, START, secondUpdated, Thing } from "./fixtures/format-1.js";
import * as computed from "./fixtures/format-1-computed.js";
import * as two from "./fixtures/format-2.js";
import { crashCopy, integrity, size } from "./support/files.js";
import {
  file,
  finish,
  long,
  outside,
  record,
  replicate,
  resumed,
  script,
  stalled,
  store,
  table,
} from "./support/harness.js";

const { Doc } = computed;
const LAST = events.at(-1).id;

function copy(name = "format-1") {
  const path = file();
  copyFileSync(new URL(`fixtures/${name}.sqlite`, import.meta.url), path);
  return path;
}

/** A connection that stays open. The file's own triggers journal its writes, as that release's. */
function oldProcess(path) {
  const connection = new Database(path);
  connection.pragma("recursive_triggers = ON");
  onTestFinished(() => connection.close());
  return connection;
}

const formatOf = (path) =>
  outside(path, (it) => it.prepare("select format from _modelwatch").pluck().get());

test.each([
  ["its models", [Owner, Thing]],
  ["its own description", undefined],
])("a format-1 file opens whole with %s", async (_, models) => {
  const db = await store(models, {}, copy());
  const both = [db.models.Owner, db.models.Thing];
  expect(table(db, both[1])).toEqual([first, secondUpdated]);
  expect([db.count(Thing, Match({ app: "web" })), db.count(Thing, Eq("zone", "west"))]).toEqual([
    1, 1,
  ]);
  expect(await record(db, both, { since: START }).all()).toEqual(events);

  const { summary } = record(db, both);
  await db.delete(Owner, 1);
  expect(await summary("name")).toEqual(["deleted second", "deleted first", "deleted one"]);
});

test.each([
  ["its models", [two.Site, two.Item]],
  ["its own description", undefined],
])("a format-2 file opens whole with %s", async (_, models) => {
  const db = await store(models, {}, copy("format-2"));
  const { Site, Item } = db.models;
  for (const predicate of [undefined, Match({ app: "web" }), Eq("zone", "west"), Has("tags", "b")])
    expect(table(db, Item, predicate)).toEqual([two.kept]);
  expect(await record(db, [Site, Item], { since: two.START }).all()).toEqual(two.events);
  expect(await resumed(db, Item, two.REOPENED - 2)).toBe("CompactedError");

  const { summary } = record(db, [Site, Item]);
  await db.delete(Site, 1);
  expect([await summary("id"), integrity(db)]).toEqual([["deleted kept", "deleted 1"], "ok"]);
});

test("a format-1 file migrates", async () => {
  const Next = model("Thing", { ...Thing.fields, extra: text().default("new") });
  const db = await store([Next], {}, copy());
  expect(table(db, Next)).toEqual([first, secondUpdated].map((row) => ({ ...row, extra: "new" })));
});

test("an upgrade keeps the position, and gives the file the objects of a new one", async () => {
  const [path, fresh] = [copy(), file()];
  const db = await store([Owner, Thing], {}, path);
  await store([Owner, Thing], {}, fresh);
  const objects = (place) =>
    outside(place, (it) =>
      it.prepare("select name, sql from sqlite_schema order by name").raw().all(),
    ).map(([name, sql]) => `${name} ${sql}`.replace(/:\d{16}|"(?=_changes)|(?<=_changes)"/g, ""));
  expect([formatOf(path), db.position, integrity(db)]).toEqual([2, LAST, "ok"]);
  expect(objects(path)).toEqual(objects(fresh));
});

test("an upgrade takes in the commits of a WAL that was never folded", async () => {
  const path = copy();
  oldProcess(path).exec("insert into Owner values (2, 'two'); update Thing set ratio = 2");
  const crashed = crashCopy(path);
  expect(size(`${crashed}-wal`)).toBeGreaterThan(0);
  const db = await store([Owner, Thing], {}, crashed);
  expect([db.count(Thing, Eq("ratio", 2)), db.position]).toEqual([2, LAST + 3]);
  expect(await resumed(db, [Owner, Thing], LAST)).toEqual([2, first.id, "second"]);
});

test("a kill at any moment of an upgrade leaves the old file or the new, whole", async () => {
  // Counts the driver's statements, and dies before the one that it is given.
  const upgrader = script(`
    import { createRequire } from "node:module";
    const Database = createRequire(process.cwd() + "/")("better-sqlite3");
    const statement = Object.getPrototypeOf(new Database(":memory:").prepare("select 1"));
    const { run } = statement;
    let count = 0;
    statement.run = function (...params) {
      if (++count === Number(process.argv[3])) process.kill(process.pid, "SIGKILL");
      if (this.source === "COMMIT") console.log(count);
      return run.apply(this, params);
    };
    await mw.open(process.argv[2]);`);
  const commit = Number((await finish([upgrader, copy("format-1-computed")])).lines[0]);
  const all = Array.from({ length: commit + 1 }, (_, at) => at + 1);
  for (const moment of long ? all : [commit >> 1, commit, commit + 1]) {
    const path = copy("format-1-computed");
    expect((await finish([upgrader, path, `${moment}`])).code).toBe(null);
    expect(formatOf(path)).toBe(moment > commit ? 2 : 1);
    const db = await store([Doc], {}, path);
    expect([integrity(db), table(db, Doc)]).toEqual(["ok", [computed.ready]]);
    expect(await record(db, Doc, { since: computed.START }).all()).toEqual(computed.events);
  }
});

test("a refused migration does not upgrade", async () => {
  const path = copy();
  const before = readFileSync(path);
  const Next = model("Owner", { ...Owner.fields, extra: text() });
  await expect(open(path, [Next])).rejects.toThrow(SchemaError);
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("a readonly store reads, watches and backs up format 1, and leaves it as it is", async () => {
  const [path, backup] = [copy(), file()];
  const before = readFileSync(path);
  const db = await open(path, [Owner, Thing], { readonly: true });
  expect([table(db, Thing), db.position]).toEqual([[first, secondUpdated], LAST]);
  expect(table(db, Thing, Match({ app: "web" }))).toEqual([first]);
  expect(await record(db, [Owner, Thing], { since: START }).all()).toEqual(events);
  await replicate(db, Thing, { detail: 0, predicate: Eq("zone", "east") })();
  expect(await resumed(db, Thing, LAST + 1)).toBe("CompactedError");
  await db.backup(backup);
  await db.close();
  expect([readFileSync(path).equals(before), formatOf(backup)]).toEqual([true, 1]);
});

test.each([
  ["format-1", Thing, "update Thing set spec = json_array(hex(randomblob(300)))"],
  ["format-1-computed", Doc, "update Doc set body = json_object('part', hex(randomblob(300)))"],
])("a readonly store's watches on %s go on through another's upgrade", async (name, M, change) => {
  const path = copy(name);
  const reader = await store(undefined, { readonly: true }, path);
  const [check, slow] = [replicate(reader, M), await stalled(reader, M)];
  oldProcess(path).exec(`${change}; ${change}`);
  await check();
  const db = await store(undefined, {}, path);
  for (const statement of [change, change]) await db.execute(statement);
  expect(slow.watch.lag).toBe(4 * db.count(M));
  await Promise.all([check(), slow.finish()]);
});

test.each([
  ["stays in format 1", () => {}],
  ["is upgraded", (path) => store(undefined, {}, path)],
])("a watch that fell behind format 1's trimming is told, where the file %s", async (_, then) => {
  const path = copy();
  const reader = await store([Owner], { readonly: true }, path);
  const { finish: catchUp } = await stalled(reader, Owner);
  const old = oldProcess(path).exec(
    "insert into Owner values (2, 'two'); update Thing set ratio = 2",
  );
  expect(reader.position).toBe(LAST + 3);
  old.exec(`DELETE FROM _journal WHERE id < ${LAST + 2}`);
  await then(path);
  await expect(catchUp()).rejects.toThrow(CompactedError);
  expect(await resumed(reader, Owner, LAST)).toBe("CompactedError");
  expect(await resumed(reader, [Owner], LAST + 2)).toEqual([]);
});

test("an upgraded table keeps its rowids, entries and own indexes, and takes a computed JSON null", async () => {
  const path = copy("format-1-computed");
  outside(path, (it) => it.exec("create index mine on Doc (phase, id)"));
  const db = await store([Doc], {}, path);
  expect(table(db, Doc, Eq("phase", "ready"))).toEqual([computed.ready]);
  expect(db.query("select id from Doc indexed by mine").pluck().all()).toEqual(["a"]);
  const updated = await db.update(Doc, { id: "a", body: { part: null } });
  expect(await record(db, Doc, { since: computed.START }).all()).toEqual([
    ...computed.events,
    { id: db.position, kind: "Doc", action: "updated", model: computed.ready, updated, labels: [] },
  ]);
});

test("the entries of format 1 are trimmed as any others", async () => {
  const db = await store([Owner, Thing], { journal: { keep: 2, minAge: 0 } }, copy());
  expect(await record(db, Thing, { since: LAST - 2 }).all()).toEqual(events.slice(-2));
  expect(await resumed(db, Thing, LAST - 3)).toBe("CompactedError");
});

test("the statements with which the release before watches and writes fail after an upgrade", async () => {
  const path = copy();
  const old = oldProcess(path);
  const statements = [
    "SELECT max(id) FROM _journal",
    "SELECT row, prior FROM _journal WHERE id > 0",
  ].map((sql) => old.prepare(sql));
  await (await store(undefined, {}, path)).insert(Owner, { name: "two" });
  for (const statement of statements) expect(() => statement.all()).toThrow(/no such table/);
});
