import { once } from "node:events";
import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import fc from "fast-check";
import { int, json, Match, model, open, StorageError, text } from "modelwatch";
import { describe, expect, test } from "vitest";
import { fields, values } from "./support/arbitraries.js";
import { lacksShell, shell } from "./support/files.js";
import {
  Disk,
  eventually,
  file,
  finish,
  folder,
  Host,
  Item,
  inventory,
  items,
  Replica,
  record,
  replicate,
  runs,
  script,
  start,
  store,
  VM,
} from "./support/harness.js";

const WRITE = `
  const db = await mw.open(process.argv.at(-1));
  await db.transaction((tx) => tx.insert(db.models.Item, {}), { labels: ["elsewhere"] });
  await db.close();`;

test("a readonly watcher gets the changes of a process and a worker, with their labels, unasked", async () => {
  const path = file();
  await (await open(path, [Item])).close();
  const db = await store([Item], { readonly: true }, path);
  const seen = [];
  db.watch(Item, (event) => seen.push([event.model.id, ...event.labels]));
  await finish([script(WRITE), path]);
  await once(new Worker(script(WRITE), { argv: [path] }), "exit");
  await eventually(() => seen).toEqual([
    [1, "elsewhere"],
    [2, "elsewhere"],
  ]);
  await expect(db.insert(Item, {})).rejects.toThrow(StorageError);
  await expect(db.begin()).rejects.toThrow(/opened readonly/);
});

test("processes that write at once lose nothing", async () => {
  const path = file();
  const db = await store([Item], {}, path);
  await db.insert(Item, { id: 1 });
  const check = replicate(db, Item);
  const adder = script(`
    const db = await mw.open(process.argv[2]);
    const { Item } = db.models;
    for (let round = 0; round < 200; round++) {
      await db.transaction((tx) => tx.update(Item, { id: 1, n: tx.get(Item, 1).n + 1 }));
    }`);
  await Promise.all([1, 2, 3].map(() => finish([adder, path])));
  expect(db.get(Item, 1).n).toBe(600);
  await check();
});

test("a live watch keeps the process alive, and :memory: leaves nothing even when it is not closed", async () => {
  const temporary = folder();
  const program = script(`
    const M = mw.model("M", { id: mw.int("pk") });
    const db = await mw.open(":memory:", [M]);
    const watch = db.watch(M, { end: () => console.log("ended") });
    setTimeout(() => watch.end(), 200).unref();`);
  const { code, stdout } = await finish([program], { env: { ...process.env, TMPDIR: temporary } });
  expect([code, stdout, readdirSync(temporary)]).toEqual([0, "ended", []]);
});

test("a writer killed at any moment loses no acknowledged write and leaves no half transaction", async () => {
  const path = file();
  const first = await open(path, [Item]);
  let { position } = first;
  await first.close();
  // Each round adds a pair of rows and counts it in row 0. The next of its writes are single ones.
  const writer = script(`
    import { writeSync } from "node:fs";
    const db = await mw.open(process.argv[2]);
    const { Item } = db.models;
    for (;;) {
      const n = await db.transaction(async (tx) => {
        const n = (tx.get(Item, 0)?.n ?? 0) + 1;
        tx.insert(Item, { id: n, labels: { side: "plus" } });
        await new Promise(setImmediate);
        tx.insert(Item, { id: -n, note: "x".repeat(n % 5000) });
        return tx.upsert(Item, { id: 0, n }).n;
      });
      await Promise.all([n, -n].map((id) => db.update(Item, { id, n: 1 })));
      writeSync(1, n + "\\n");
    }`);
  const replica = new Replica();
  for (const delay of fc.sample(fc.nat(20), runs(8))) {
    const running = start([writer, path]);
    await once(running.child.stdout, "data");
    await sleep(delay);
    running.child.kill("SIGKILL");
    await running.exited;

    const db = await open(path, [Item]);
    const acknowledged = running.lines.map(Number);
    const { n } = db.get(Item, 0);
    expect(acknowledged.flatMap((id) => [db.get(Item, id).n, db.get(Item, -id).n])).not.toContain(
      0,
    );
    expect([db.count(Item), db.count(Item, Match({ side: "plus" }))]).toEqual([2 * n + 1, n]);
    expect(db.query("PRAGMA integrity_check").pluck().all()).toEqual(["ok"]);
    const resumed = record(db, Item, { since: position });
    (await resumed.all()).forEach(replica.apply);
    replica.expectToHold(db, Item);
    position = resumed.watch.position;
    await db.close();
  }
});

describe.skipIf(lacksShell)("the sqlite3 shell", () => {
  test("is seen by watches, cascades and labels included", async () => {
    const path = file();
    const db = await inventory({}, path);
    const check = replicate(db, [Host, VM, Disk]);
    const { summary } = record(db, [Host, VM, Disk]);
    const written = shell(
      path,
      `insert into VM (id, host, name, labels) values ('v', 'h1', 'web', '{"a":"b"}');
       insert into Disk (id, vm) values ('d', 'v');
       insert into Host (id) values ('h1') on conflict do update set name = 'rack';
       insert or ignore into Host (id) values ('h1');`,
    );
    expect([written.stderr, db.count(VM, Match({ a: "b" }))]).toEqual(["", 1]);
    shell(path, "delete from Host");
    expect(await summary()).toEqual([
      "created v",
      "created d",
      "updated h1",
      "deleted d",
      "deleted v",
      "deleted h1",
    ]);
    await check();
  });

  test("backs up what a live store has committed, journal included", async () => {
    const [path, copy] = [file(), file()];
    const db = await store([Item], {}, path);
    const since = db.position;
    await db.insertMany(Item, items(2));
    await db.transaction((tx) => {
      tx.insert(Item, {});
      expect(shell(path, `VACUUM INTO '${copy}'`).stderr).toBe("");
    });
    const restored = await store([Item], {}, copy);
    expect(restored.count(Item)).toBe(2);
    expect(await record(restored, Item, { since }).summary()).toEqual(["created 1", "created 2"]);
  });

  test("cannot replace a row unseen by its rowid", async () => {
    const path = file();
    await inventory({}, path);
    expect(shell(path, "replace into Host (rowid, id) values (1, 'h2')").stderr).toContain(
      "recursive_triggers",
    );
  });

  test.each([
    `update or replace Doc set body = '{"name":"a"}' where id = 2`,
    `insert or replace into Doc (id, body) values (3, '{"name":"a"}')`,
    "update or replace Doc set side = 'left' where id = 2",
    "replace into Doc (id, side) values (3, 'left')",
  ])("cannot replace a row unseen by a computed field: `%s`", async (statement) => {
    const Doc = model("Doc", {
      id: int("pk"),
      body: json().default({ kind: "x" }),
      side: text().nullable(),
      name: text("virtual, unique").as("body ->> '$.name'"),
      place: text("virtual, unique").as("side || (body ->> '$.kind')"),
    });
    const path = file();
    const db = await store([Doc], {}, path);
    await db.insertMany(Doc, [{ body: { name: "a", kind: "x" }, side: "left" }, {}]);
    const check = replicate(db, Doc);
    expect(shell(path, statement).stderr).toContain("PRAGMA recursive_triggers = ON");
    expect(db.count(Doc)).toBe(2);
    expect(shell(path, `PRAGMA recursive_triggers = ON; ${statement}`).stderr).toBe("");
    expect(db.get(Doc, 1)).toBeUndefined();
    await check();
  });

  test("is told of the pragma, not of a conflict, by INSERT OR ABORT with ON CONFLICT", async () => {
    const path = file();
    const db = await inventory({}, path);
    const upsert =
      "insert or abort into Host (id) values ('h1') on conflict do update set name = 'a'";
    expect(shell(path, upsert).stderr).toContain("PRAGMA recursive_triggers = ON");
    expect(shell(path, `PRAGMA recursive_triggers = ON; ${upsert}`).stderr).toBe("");
    expect(db.get(Host, "h1").name).toBe("a");
  });

  test("journals every type of value exactly", async () => {
    const types = Object.keys(fields);
    const M = model("M", {
      id: int("pk"),
      n: int().default(0),
      ...Object.fromEntries(types.map((type) => [type, fields[type]()])),
    });
    const path = file();
    const db = await store([M], {}, path);
    await db.insertMany(M, fc.sample(fc.record(values), runs(300)));
    const check = replicate(db, M);
    expect(shell(path, "update M set n = 1; update M set id = -id").stderr).toBe("");
    await check();
  });

  test.each([
    "delete from Node where id = 1",
    "replace into Node (id) values (3)",
    "insert or replace into Node (id, name) values (9, 'c')",
    "update or replace Node set name = 'c' where id = 2",
  ])("cannot run `%s` unseen: it needs recursive triggers", async (statement) => {
    const Node = model("Node", {
      id: int("pk"),
      up: int("fk(Node +cascade)").nullable(),
      name: text("unique").nullable(),
    });
    const path = file();
    const db = await store([Node], {}, path);
    await db.insertMany(Node, [
      ...items(2).map(({ id }) => ({ id, up: id - 1 })),
      { name: "c", up: 2 },
    ]);
    const check = replicate(db, Node);
    const { position } = db;
    expect(shell(path, statement).stderr).toContain("PRAGMA recursive_triggers = ON");
    expect(db.position).toBe(position);
    expect(shell(path, `PRAGMA recursive_triggers = ON; ${statement}`).stderr).toBe("");
    expect(db.position).toBeGreaterThan(position);
    await check();
  });
});

test.skipIf(process.platform === "win32")(":memory: leaves nothing after a kill", async () => {
  const temporary = folder();
  const program = script(`await mw.open(":memory:", []); process.kill(process.pid, "SIGKILL");`);
  const { code } = await finish([program], { env: { ...process.env, TMPDIR: temporary } });
  expect([code, readdirSync(temporary)]).toEqual([null, []]);
});
