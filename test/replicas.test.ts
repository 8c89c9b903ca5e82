// What travels to a follower, and what a replica refuses.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import {
  And,
  bool,
  bytes,
  ClosedError,
  control,
  date,
  int,
  int64,
  json,
  labels,
  Match,
  model,
  NotLeaderError,
  real,
  SchemaError,
  StorageError,
  text,
  ValidationError,
} from "modelwatch";
import { replicate } from "modelwatch/nats";
import { describe, expect } from "vitest";
import * as fixture from "./fixtures/stream-1.js";
import { commitsAside } from "./support/aside.js";
import {
  Disk,
  Host,
  Item,
  ids,
  items,
  latch,
  outside,
  record,
  replicate as replay,
  root,
  table,
  VM,
} from "./support/harness.js";
import { until } from "./support/nats.js";
import { expectLevel, leads, rowsOf, SHORT, scenes, stopped } from "./support/replicas.js";

const test = scenes("replicas");

/** Runs `write` on a leader, and compares one store that followed it and one that joins after a new snapshot. */
async function expectToTravel(scene, models, write) {
  const leader = await scene.leader({ models });
  const early = await scene.follower({ models });
  const check = replay(early.db, models);
  const events = record(early.db, models);
  const original = record(leader.db, models);
  await write(leader.db);
  await expectLevel(leader, early);
  await check();
  const plain = async ({ all }) => (await all()).map(({ id, ...event }) => event);
  expect(await plain(events)).toEqual(await plain(original));
  await scene.streams.purge(scene.stream);
  await until(async () => (await scene.messages()).some((it) => it.type === "snapshot" && it.last));
  const late = await scene.follower({ models });
  await expectLevel(leader, late);
  expect([leader, early, late].flatMap((it) => it.errors)).toEqual([]);
  return { leader, early, late };
}

describe("a follower", () => {
  test("gets every type of field exactly, with the leader's stamps and rowids", async (scene) => {
    const fields = { text, int, int64, real, bool, date, bytes, json };
    const All = model("All", {
      id: text("pk"),
      ...Object.fromEntries(Object.entries(fields).map(([name, it]) => [name, it().nullable()])),
      labels: labels(),
      rowid: int("virtual"),
      size: int("virtual").as('length("text")'),
      revision: int("incremented"),
      born: date("now, const"),
      changed: date("now"),
    });
    const edges = {
      text: ["", '\0\n"\\😀\u2028', "x".repeat(600), "0", null],
      int: [0, Number.MAX_SAFE_INTEGER, Number.MIN_SAFE_INTEGER, -1, null],
      int64: [0n, 2n ** 63n - 1n, -(2n ** 63n), 2n ** 53n + 1n, null],
      real: [0, Number.MIN_VALUE, -Number.MAX_VALUE, 0.1 + 0.2, null],
      bool: [false, true, false, true, null],
      date: [0, 8.64e15, -8.64e15, 1].map((it) => new Date(it)).concat(null),
      bytes: [[], [0, 10, 255], Array(600).fill(7), [0]]
        .map((it) => new Uint8Array(it))
        .concat(null),
      json: [{}, { b: [1e21, "\n"], a: null }, ["y".repeat(600)], 0, null],
      labels: [{}, { app: "web" }, { long: "z".repeat(600) }, { app: "db" }, {}],
    };
    const row = (id, at) => ({
      id: `r${id}`,
      ...Object.fromEntries(Object.entries(edges).map(([name, it]) => [name, it[at % 5]])),
    });
    const { early, late } = await expectToTravel(scene, [All], async (db) => {
      for (let round = 0; round < 6; round++)
        for (const id of [4, 3, 2, 1, 0]) await db.upsert(All, row(id, id + round));
      await db.update(All, { id: "r2", int: 5 });
      await db.delete(All, "r4");
    });
    for (const { db } of [early, late])
      expect(ids(table(db, All, Match({ app: "web" })))).toEqual(["r1"]);
  });

  test("gets rows by int64, generated and very long keys, and keys that change", async (scene) => {
    const Big = model("Big", { id: int64("pk"), note: text().default("") });
    const Named = model("Named", { id: text("pk"), name: text("key"), n: int().default(0) });
    await expectToTravel(scene, [Big, Named], async (db) => {
      const keys = [-(2n ** 63n), 0n, 2n ** 53n, 2n ** 53n + 1n, 2n ** 63n - 1n];
      for (const id of keys) await db.insert(Big, { id, note: `${id}`.repeat(600) });
      await db.update(Big, { id: 2n ** 53n + 1n, note: "changed" });
      await db.delete(Big, 2n ** 53n);
      await db.insertMany(Named, [{ name: "a" }, { id: "k".repeat(700), name: "b".repeat(700) }]);
      await db.updateWhere(Named, And(), { n: 1 });
      await db.upsert(Named, { id: "k".repeat(700), name: "c" });
      await db.execute("UPDATE Big SET id = 7 WHERE id = 0");
    });
  });

  test("gets a document as the text that raw SQL wrote, by changes and by a mend", async (scene) => {
    const Doc = model("Doc", { id: int("pk"), name: text().default('"],\\'), doc: json() });
    const texts = [
      '{"k":2.0}',
      "9007199254740993",
      "1e999",
      " null",
      ' { "k": 1, "k": ["]\\"", {}] } ',
    ];
    const stored = ({ db }) => db.query("select doc from Doc order by id").all();
    const models = [Doc];
    const [a, b, c] = [
      await scene.leader({ models }),
      await scene.follower({ models }),
      await scene.follower({ models }),
    ];
    await a.db.insertMany(
      Doc,
      texts.map(() => ({ doc: { k: 2 } })),
    );
    await expectLevel(a, b, c);
    await c.replica.stop();
    outside(c.path, (it) => it.exec("UPDATE Doc SET name = ''"));
    for (const [at, doc] of texts.entries())
      await a.db.execute("update Doc set doc = ? where id = ?", [doc, at + 1]);
    await expectLevel(a, b, c.follow());
    for (const node of [b, c]) expect(stored(node)).toEqual(texts.map((doc) => ({ doc })));
  });

  test("counts in its lag what it waits to commit", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    await leader.db.insert(Item, {});
    await expectLevel(leader, follower);
    const blocker = new Database(follower.path).exec("BEGIN IMMEDIATE");
    await leader.db.insert(Item, {});
    await until(() => follower.replica.lag > 0, 5000).finally(() => blocker.close());
    await expectLevel(leader, follower);
    expect(follower.replica.lag).toBe(0);
  });

  test("gets a value that is larger than the server's payload limit", async (scene) => {
    const { late } = await expectToTravel(scene, [Item], (db) =>
      db.insert(Item, { note: "é😀".repeat(200_000) }),
    );
    const { note } = late.db.get(Item, 1);
    expect(Buffer.byteLength(note)).toBeGreaterThan(late.connection.info.max_payload);
  });

  test("gets each transaction's labels, and positions of its own", async (scene) => {
    const { leader, early } = await expectToTravel(scene, [Item], (db) =>
      Promise.all([
        db.transaction((tx) => tx.insertMany(Item, items(2)), { labels: ["a", "b"] }),
        db.insert(Item, { id: 3 }),
        db.transaction((tx) => tx.delete(Item, 1), { labels: ["c"] }),
        db.transaction((tx) => tx.delete(Item, 2), { labels: ["d"] }),
      ]),
    );
    const watches = [leader, early].map(({ db }) => record(db, Item).watch);
    await Promise.all(watches.map((it) => it.caughtUp()));
    expect(watches[0].position).not.toBe(watches[1].position);
  });

  test("gets the leader's cascades once, and keeps a child that its reconcile kept", async (scene) => {
    const Tree = model("Tree", { id: int("pk"), parent: int("fk(Tree +cascade)").nullable() });
    const { early } = await expectToTravel(scene, [Host, VM, Disk, Tree], async (db) => {
      await db.insertMany(Host, [{ id: "h1" }, { id: "h2" }]);
      for (const host of ["h1", "h2"]) {
        await db.insert(VM, { id: `on-${host}`, host, name: "web" });
        await db.insert(Disk, { id: `in-${host}`, vm: `on-${host}` });
      }
      await db.delete(Host, "h1");
      await db.insertMany(Tree, [{ id: 1 }, { id: 2, parent: 1 }, { id: 3, parent: 1 }]);
      await db.reconcile(Tree, [{ id: 2, parent: 1 }]);
    });
    expect(table(early.db, Tree)).toEqual([{ id: 2, parent: 1 }]);
    expect(ids(table(early.db, Disk))).toEqual(["in-h2"]);
  });

  test("shows a transaction of many messages only whole", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    const counts = new Set();
    follower.db.on("commit", () => counts.add(follower.db.count(Item)));
    // Together, more than the server takes in one message.
    const note = "x".repeat(1000);
    const rows = items(1500).map((it) => ({ ...it, note }));
    await Promise.all([leader.db.insertMany(Item, rows), leader.db.insert(Item, { id: 0 })]);
    await expectLevel(leader, follower);
    expect([...counts].filter((it) => it !== 1500)).toEqual([1501]);
  });

  test("gets a leader's backlog a few whole transactions at a time", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    const counts = [];
    follower.db.on("commit", () => counts.push(follower.db.count(Item)));
    const rows = items(80).map((it) => ({ ...it, note: "x".repeat(90_000) }));
    follower.proxy.hold("down");
    leader.proxy.hold("up");
    for (let at = 0; at < rows.length; at += 8)
      await leader.db.insertMany(Item, rows.slice(at, at + 8));
    leader.proxy.mend();
    await leader.replica.caughtUp();
    follower.proxy.mend();
    await expectLevel(leader, follower);
    const steps = counts.map((count, at) => count - (counts[at - 1] ?? 0));
    expect(steps.filter((it) => it % 8 || it > 32)).toEqual([]);
    expect(counts.at(-1)).toBe(80);
  });

  test("gets a transaction and a snapshot that are large enough for a thread, children first", async (scene) => {
    const Node = model("Node", {
      id: int("pk"),
      parent: int("fk(Node +must +cascade)").nullable(),
      body: text("d1").default(""),
    });
    const body = "x".repeat(100_000);
    const { late } = await expectToTravel(scene, [Node], (db) =>
      db.transaction(
        (tx) => {
          const chain = items(100).map(({ id }) => ({
            id,
            parent: id < 100 ? id + 1 : null,
            body,
          }));
          tx.upsertMany(Node, chain);
          tx.delete(Node, 5);
          tx.update(Node, { id: 6, body: "" });
        },
        { labels: ["large"] },
      ),
    );
    expect(late.db.count(Node)).toBe(95);
  });

  test("moves to a thread a few lines that change many large rows", async (scene) => {
    const options = { models: [Item, Host] };
    const [leader, follower] = [await scene.leader(options), await scene.follower(options)];
    const note = "x".repeat(100_000);
    await leader.db.insertMany(
      Item,
      items(250).map(({ id }) => ({ id, note })),
    );
    await expectLevel(leader, follower);
    const write = async () => {
      await leader.db.updateWhere(Item, And(), { n: 1000 });
      await expectLevel(leader, follower);
    };
    expect(await commitsAside(follower.db, write)).toBe(true);
  });

  test("runs controllers", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    const seen = [];
    const controller = control(follower.db, Item, ({ key, row }) => void seen.push([key, row?.n]));
    for (const write of [(db) => db.insert(Item, { id: 1, n: 5 }), (db) => db.delete(Item, 1)]) {
      await write(leader.db);
      await expectLevel(leader, follower);
      await controller.idle();
    }
    expect(seen).toEqual([
      [1, 5],
      [1, undefined],
    ]);
  });

  test("takes no write of any kind, from the call on", async (scene) => {
    const { db, replica } = (await scene.store()).follow();
    const writes = [
      db.insert(Item, {}),
      db.insertMany(Item, items(2)),
      db.deleteWhere(Item, And()),
      db.reconcile(Item, items(1)),
      db.execute("INSERT INTO Item (id) VALUES (1)"),
      db.transaction((tx) => tx.insert(Item, {})),
      db.begin(),
    ];
    for (const { reason } of await Promise.allSettled(writes))
      expect(reason).toBeInstanceOf(NotLeaderError);
    await replica.caughtUp();
    expect([replica.role, db.count(Item)]).toEqual(["follower", 0]);
    await expect(scene.streams.info(scene.stream)).rejects.toThrow(/not found/);
  });

  test("goes on from its place after a restart, with each change and its labels", async (scene) => {
    const [leader, first] = [await scene.leader(), await scene.follower()];
    await leader.db.insert(Item, { id: 1 });
    await expectLevel(leader, first);
    await first.db.close();
    for (const n of [1, 2])
      await leader.db.transaction((tx) => tx.update(Item, { id: 1, n }), { labels: [`${n}`] });
    const again = await scene.store({ path: first.path });
    const events = record(again.db, Item);
    await expectLevel(leader, again.follow());
    expect((await events.all()).map((it) => it.labels)).toEqual([["1"], ["2"]]);
  });

  test("joins with no leader alive", async (scene) => {
    const leader = await scene.leader();
    await leader.db.insertMany(Item, items(3));
    await leader.db.close();
    const { db, replica } = await scene.follower();
    expect([ids(table(db, Item)), replica.lag]).toEqual([[1, 2, 3], 0]);
  });
});

describe("mending", () => {
  /** Leaves a follower behind the stream's start, and brings it back. */
  async function miss(scene, models, before, meanwhile) {
    const [leader, follower] = [await scene.leader({ models }), await scene.follower({ models })];
    await before(leader.db);
    await expectLevel(leader, follower);
    await follower.replica.stop();
    await meanwhile(leader.db);
    await leader.replica.caughtUp();
    await scene.streams.purge(scene.stream);
    await until(async () => (await scene.messages()).some((it) => it.type === "snapshot"));
    const [events, check] = [record(follower.db, models), replay(follower.db, models)];
    await expectLevel(leader, follower.follow());
    await check();
    return events.summary();
  }

  test("a store behind the stream's start shows its watchers only the difference", async (scene) => {
    const seen = await miss(
      scene,
      [Item],
      (db) => db.insertMany(Item, items(4)),
      async (db) => {
        for (const n of [1, 2]) await db.update(Item, { id: 2, n });
        for (const n of [1, 0]) await db.update(Item, { id: 4, n });
        await db.delete(Item, 3);
        await db.insert(Item, { id: 5 });
      },
    );
    expect(seen.sort()).toEqual(["created 5", "deleted 3", "updated 2"]);
  });

  test("unique values may have gone round in a ring, and no child is lost to that", async (scene) => {
    const Seat = model("Seat", { id: int("pk"), place: int("unique") });
    const Bag = model("Bag", { id: text("pk"), seat: int("fk(Seat +must +cascade)") });
    const seen = await miss(
      scene,
      [Seat, Bag],
      async (db) => {
        for (const id of [1, 2, 3]) {
          await db.insert(Seat, { id, place: id });
          await db.insert(Bag, { id: `bag${id}`, seat: id });
        }
      },
      async (db) => {
        await db.execute("UPDATE Seat SET place = -place");
        await db.execute("UPDATE Seat SET place = -place % 3 + 1");
      },
    );
    expect(seen.map((it) => it.split(" ")[0]).sort()).toEqual([
      "created",
      "deleted",
      "updated",
      "updated",
    ]);
  });

  test("rows may have swapped their rowids and natural keys", async (scene) => {
    const Tag = model("Tag", { id: text("pk"), name: text("key"), rowid: int("virtual") });
    const fill = (db, ...keys) =>
      db.insertMany(
        Tag,
        keys.map((id, at) => ({ id, name: `n${at}` })),
      );
    const seen = await miss(
      scene,
      [Tag],
      (db) => fill(db, "a", "b", "c"),
      (db) => db.deleteWhere(Tag, And()).then(() => fill(db, "b", "a", "d")),
    );
    expect(seen).toEqual(expect.arrayContaining(["deleted c", "created d"]));
  });

  test("a child may have moved from a parent that is gone", async (scene) => {
    const seen = await miss(
      scene,
      [Host, VM, Disk],
      async (db) => {
        await db.insert(Host, { id: "h" });
        await db.insert(VM, { id: "old", host: "h", name: "old" });
        await db.insert(Disk, { id: "disk", vm: "old" });
      },
      async (db) => {
        await db.insert(VM, { id: "new", host: "h", name: "new" });
        await db.update(Disk, { id: "disk", vm: "new" });
        await db.delete(VM, "old");
      },
    );
    expect(seen.sort()).toEqual(["created new", "deleted old", "updated disk"]);
  });

  test("another program's write is undone on a follower, and travels from a leader", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    outside(leader.path, (it) => it.exec("INSERT INTO Item (id) VALUES (1)"));
    await expectLevel(leader, follower);
    outside(follower.path, (it) => it.exec("UPDATE Item SET id = 2"));
    await expectLevel(leader, follower);
    expect(ids(table(follower.db, Item))).toEqual([1]);
  });

  test("a model that was emptied is filled again", async (scene) => {
    const Other = model("Item", { ...Item.fields, n: text() });
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    await leader.db.insertMany(Item, items(3));
    await expectLevel(leader, follower);
    await follower.db.close();
    const options = { path: follower.path, reset: ["Item"] };
    await (await scene.store({ ...options, models: [Other] })).db.close();
    const again = await scene.store(options);
    expect(again.db.count(Item)).toBe(0);
    await expectLevel(leader, again.follow());
  });
});

describe("histories", () => {
  test("the first leader seeds the stream with the rows that it has", async (scene) => {
    const first = await scene.store();
    await first.db.insertMany(Item, items(3));
    await first.stand().replica.caughtUp();
    expect(ids(table((await scene.follower()).db, Item))).toEqual([1, 2, 3]);
    const { config } = await scene.streams.info(scene.stream);
    expect(config).toMatchObject({ discard: "new", storage: "file", num_replicas: 1 });
  });

  for (const [whose, other] of [
    ["no history", undefined],
    ["another history", "elsewhere"],
  ]) {
    test(`a file with rows of ${whose} is left as it is, until it is reset`, async (scene) => {
      const [leader, stranger] = [await scene.leader(), await scene.store()];
      await leader.db.insert(Item, { id: 1 });
      await stranger.db.insert(Item, { id: 9 });
      if (other) {
        await stranger.stand({ stream: other }).replica.caughtUp();
        await stranger.replica.stop();
      }
      const error = await stopped(stranger.stand());
      expect(error).toBeInstanceOf(StorageError);
      expect(error.message).toMatch(/reset: true.*new stream/);
      expect([stranger.errors, ids(table(stranger.db, Item))]).toEqual([[error], [9]]);
      await stranger.db.close();
      await expectLevel(leader, await scene.follower({ path: stranger.path, reset: true }));
    });
  }
});

describe("a rolling upgrade", () => {
  const Old = model("Pod", { id: int("pk"), name: text() });
  const New = model("Pod", {
    ...Old.fields,
    age: int().default(7),
    zone: text().nullable(),
    labels: labels(),
  });
  const Added = model("Added", { id: int("pk") });
  const defaults = { age: 7, zone: null, labels: {} };

  test("may begin with a follower, whose new fields take their defaults", async (scene) => {
    const [a, b] = [await scene.leader({ models: [Old] }), await scene.follower({ models: [Old] })];
    await a.db.insert(Old, { id: 1, name: "before" });
    await expectLevel(a, b);
    await b.db.close();
    const upgraded = await scene.candidate({ models: [Added, New], path: b.path });
    await a.db.insert(Old, { id: 2, name: "during" });
    await a.db.close();
    await leads(upgraded);
    await upgraded.db.update(New, { id: 1, age: 1 });
    await expectLevel(upgraded, await scene.follower({ models: [Added, New], path: a.path }));
    expect(table(upgraded.db, New)).toEqual([
      { id: 1, name: "before", ...defaults, age: 1 },
      { id: 2, name: "during", ...defaults },
    ]);
  });

  test("may rename a field, beginning with the followers", async (scene) => {
    const Renamed = model("Pod", { id: int("pk"), title: text().was("name") });
    const leader = await scene.leader({ models: [Old] });
    await leader.db.insert(Old, { id: 1, name: "before" });
    const follower = await scene.follower({ models: [Renamed] });
    await leader.db.insert(Old, { id: 2, name: "during" });
    await leader.replica.caughtUp();
    await follower.replica.caughtUp();
    expect(table(follower.db, Renamed).map(({ title }) => title)).toEqual(["before", "during"]);
  });

  test("may begin with the leader, whose new fields and models are passed over", async (scene) => {
    const [a, b] = [await scene.leader({ models: [Old] }), await scene.follower({ models: [Old] })];
    await a.db.insert(Old, { id: 1, name: "before" });
    await a.db.close();
    const upgraded = await scene.leader({ models: [Added, New], path: a.path });
    await b.replica.caughtUp();
    const check = replay(b.db, Old);
    await upgraded.db.insert(Added, { id: 1 });
    await upgraded.db.update(New, { id: 1, age: 1 });
    await upgraded.db.insert(New, { id: 2, name: "during", zone: "east" });
    await upgraded.replica.caughtUp();
    await b.replica.caughtUp();
    await check();
    expect(table(b.db, Old)).toEqual([
      { id: 1, name: "before" },
      { id: 2, name: "during" },
    ]);
    await b.db.close();
    await expectLevel(upgraded, await scene.follower({ models: [Added, New], path: b.path }));
  });

  test("stops an old follower whose file the new version has opened, which then gets the new model", async (scene) => {
    const a = await scene.leader({ models: [Added, Old] });
    await a.db.insert(Added, { id: 1 });
    await a.replica.caughtUp();
    const old = await scene.follower({ models: [Old] });
    const upgraded = (await scene.store({ models: [Added, Old], path: old.path })).follow();
    await until(() => old.errors.length, 5000);
    expect(await stopped(old)).toBeInstanceOf(SchemaError);
    await expectLevel(a, upgraded);
  });

  test("stops an old leader whose file has gained a model, rather than confirm its rows", async (scene) => {
    const a = await scene.leader({ models: [Old] });
    const upgraded = await scene.store({ models: [Added, Old], path: a.path });
    await upgraded.db.insert(Added, { id: 1 });
    await expect(a.replica.caughtUp()).rejects.toThrow();
    expect((await stopped(a)).message).toMatch(/has added or dropped a model/);
    expect(a.errors.join()).toMatch(/stopped with writes that may not be in the stream/);
  });

  test("cannot change a type, which takes a new stream and keeps the rows", async (scene) => {
    const [Old, New] = [int(), text().default("none")].map((size) =>
      model("Box", { id: int("pk"), size }),
    );
    const olds = [await scene.leader({ models: [Old] }), await scene.follower({ models: [Old] })];
    await olds[0].db.insert(Old, { id: 1, size: 5 });
    await expectLevel(...olds);
    for (const { db } of olds) await db.close();
    const [first, second] = olds.map(({ path }) => ({ path, models: [New], drop: ["Box.size"] }));
    const refused = (await scene.store(first)).stand();
    expect((await stopped(refused)).message).toMatch(/another type.*name a new stream/);
    await refused.db.close();
    scene.stream += "-2";
    const leader = await scene.leader({ ...first, lease: 2 * SHORT });
    await expectLevel(leader, await scene.follower(second));
    expect(rowsOf(leader)).toEqual([[{ id: 1, size: "none" }]]);
  });

  test("may add fields that the store stamps", async (scene) => {
    const Stamped = model("Pod", { ...Old.fields, revision: int("incremented"), at: date("now") });
    const leader = await scene.leader({ models: [Old] });
    await leader.db.insert(Old, { id: 1, name: "in the snapshot" });
    await leader.replica.caughtUp();
    const { db, replica } = await scene.follower({ models: [Stamped] });
    await leader.db.insert(Old, { id: 2, name: "a change" });
    await leader.replica.caughtUp();
    await replica.caughtUp();
    const stamps = { revision: 1, at: expect.any(Date) };
    expect(table(db, Stamped)).toMatchObject([stamps, stamps]);
  });

  for (const [difference, fields] of Object.entries({
    "another type": { name: int() },
    "another nullability": { name: text().nullable() },
    "another key": { name: text("key") },
    "an extra field with no default": { size: int() },
    "a rule that the leader's rows break": { name: text("unique") },
  })) {
    test(`stops a follower that has ${difference}`, async (scene) => {
      const leader = await scene.leader({ models: [Old] });
      const Odd = model("Pod", { ...Old.fields, ...fields });
      const follower = (await scene.store({ models: [Odd] })).follow();
      await leader.db.insertMany(
        Old,
        [1, 2].map((id) => ({ id, name: "same" })),
      );
      expect(await stopped(follower)).toBeInstanceOf(SchemaError);
      expect([follower.errors.length, follower.db.count(Odd)]).toEqual([1, 0]);
    });
  }
});

describe("messages", () => {
  test("a stream of format 1 is read whole, and can be led on", async (scene) => {
    await scene.streams.add({ name: scene.stream, subjects: [`modelwatch.${scene.stream}`] });
    const stored = JSON.parse(readFileSync(join(root, "test/fixtures/stream-1.json"), "utf8"));
    for (const message of stored) await scene.publish(message);
    const follower = await scene.follower({ models: fixture.models });
    expect(rowsOf(follower)).toEqual(fixture.rows);
    const leader = await scene.leader({ models: fixture.models });
    await leader.db.delete(fixture.models[1], "first");
    await expectLevel(leader, follower);
  });

  /** A follower that holds row 1, and the header with which its leader would have gone on. */
  async function leaderless(scene) {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    await leader.db.insert(Item, { id: 1 });
    await leader.replica.stop();
    await follower.replica.caughtUp();
    const { body, sequence, ...last } = (await scene.messages()).at(-1);
    return { follower, header: { ...last, type: "changes", first: true, last: true } };
  }
  const lines = (...values) => values.map((it) => `${JSON.stringify(it)}\n`).join("");
  const good = ["+", 0, 2, "{}", 0, null];

  for (const [what, make] of Object.entries({
    "no header": () => "hello",
    "an unknown type": (header) => lines({ ...header, type: "drop" }),
    "a snapshot that lies ahead": (header) =>
      lines({ ...header, term: "other", base: { ...header.base, sequence: 1000 } }),
    "a line that is no JSON": (header) => `${lines(header, good)}DROP TABLE Item\n`,
    "a line that is cut short": (header) => lines(header, good).slice(0, -3),
    "an unknown model": (header) => lines(header, good, ["-", "Item", 1]),
    "a value of the wrong type": (header) => lines(header, good, ["-", 0, "1 OR 1"]),
    "a document that is no JSON": (header) => lines(header, good, ["+", 0, 3, "{", 0, null]),
    "too few fields": (header) => lines(header, good, ["+", 0, 3]),
    "an update of no row": (header) => lines(header, good, ["~", 0, 3, {}, 1, {}]),
    "an end without a beginning": (header) => lines({ ...header, first: false }, good),
  })) {
    test(`one with ${what} stops the replica and changes nothing`, async (scene) => {
      const { follower, header } = await leaderless(scene);
      await scene.publish(make(header));
      await until(() => follower.errors.length);
      const error = await stopped(follower);
      expect(error).toBeInstanceOf(StorageError);
      expect(error.message).toMatch(/malformed message/);
      expect([follower.errors, ids(table(follower.db, Item))]).toEqual([[error], [1]]);
    });
  }

  test("one of a newer format stops the replica, and says to upgrade", async (scene) => {
    const { follower, header } = await leaderless(scene);
    await scene.publish(lines({ ...header, format: 2 }, good));
    const error = await stopped(follower);
    expect(error).toBeInstanceOf(SchemaError);
    expect(error.message).toMatch(/format 2.*Upgrade modelwatch/);
    expect(ids(table(follower.db, Item))).toEqual([1]);
  });

  test("SQL in a value is stored as text", async (scene) => {
    const { follower, header } = await leaderless(scene);
    const note = "'); DELETE FROM Item; --";
    await scene.publish(lines(header, ["+", 0, 2, "{}", 0, note]));
    await follower.replica.caughtUp();
    expect(table(follower.db, Item).map((it) => it.note)).toEqual([null, note]);
  });

  test("they fit a stream of the user's, with its subject and its limit", async (scene) => {
    await scene.streams.add({ name: scene.stream, subjects: ["own.>"], max_msg_size: 2048 });
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    await leader.db.insert(Item, { note: "x".repeat(10_000) });
    await expectLevel(leader, follower);
    expect(leader.errors).toEqual([]);
  });
});

describe("calling and stopping", () => {
  test("wrong arguments are refused at once, and leave the store writable", async (scene) => {
    const { db, connection } = await scene.store();
    for (const options of [
      {},
      { stream: "a.b" },
      { stream: "s", lead: true },
      { stream: "s", lease: 0 },
      { stream: "s", copies: 6 },
      { stream: "s", error: 1 },
      { stream: "s", signal: {} },
      { stream: "s", leader: () => {} },
    ]) {
      expect(() => replicate(db, connection, options)).toThrow(ValidationError);
    }
    expect(() => replicate(db, Promise.resolve(connection), { stream: "s" })).toThrow(
      /connect\(\)/,
    );
    await db.insert(Item, {});
  });

  test("a readonly store, a closed one and a replica cannot become a replica", async (scene) => {
    const node = await scene.follower();
    expect(() => node.follow()).toThrow(/replica already/);
    expect((await scene.store({ path: node.path, readonly: true })).follow).toThrow(/readonly/);
    await node.db.close();
    expect(() => node.follow()).toThrow(ClosedError);
  });

  test("a stream that deletes what is read is refused", async (scene) => {
    await scene.streams.add({ name: scene.stream, subjects: ["queue"], retention: "workqueue" });
    expect((await stopped((await scene.store()).stand())).message).toMatch(/retention "limits"/);
  });

  test("a closed connection stops the replica, and the store's error event hears of it", async (scene) => {
    await scene.leader();
    const node = (await scene.store()).follow({ error: undefined, lease: SHORT });
    const heard = latch();
    node.db.on("error", (error) => error instanceof ClosedError && heard.release(error));
    await node.replica.caughtUp();
    await node.connection.close();
    expect((await heard).message).toMatch(/maxReconnectAttempts/);
    await expect(node.replica.caughtUp()).rejects.toBe(await heard);
  });

  for (const [how, stop] of Object.entries({
    "stop()": ({ replica }) => replica.stop(),
    "its disposal": ({ replica }) => replica[Symbol.asyncDispose](),
    "closing the store": ({ db }) => db.close(),
    "its signal": (_, aborter) => aborter.abort(),
  })) {
    test(`a leader publishes what is left and hands over on ${how}`, async (scene) => {
      const [aborter, lease] = [new AbortController(), 3_600_000];
      const first = (await scene.store()).stand({ signal: aborter.signal, lease });
      await first.replica.caughtUp();
      const second = await scene.candidate({ lease });
      await first.db.insertMany(Item, items(500));
      await stop(first, aborter);
      await leads(second);
      expect(second.db.count(Item)).toBe(500);
      expect([first.replica.role, first.signals[0].aborted]).toEqual(["follower", true]);
      await expect(first.db.insert(Item, {})).rejects.toThrow(/does not lead|closed/);
      await expect(first.replica.caughtUp()).rejects.toThrow(ClosedError);
      expect([...first.errors, ...second.errors]).toEqual([]);
    });
  }

  test("a leader that stops while a large write commits hands that write over too", async (scene) => {
    const [a, b] = [await scene.leader(), await scene.candidate()];
    const note = "x".repeat(100_000);
    let stopping;
    a.db.on("statement", ({ sql }) => {
      // A long transaction is dated last, just before its commit.
      if (sql.startsWith("UPDATE _changes SET at"))
        queueMicrotask(() => {
          stopping ??= a.replica.stop();
        });
    });
    expect(
      await a.db.insertMany(
        Item,
        items(150).map((it) => ({ ...it, note })),
      ),
    ).toBe(150);
    expect(stopping).toBeDefined();
    await leads(b);
    expect(b.db.count(Item)).toBe(150);
  });

  test("a follower that stops leaves no consumer behind, and takes no more", async (scene) => {
    const [leader, follower] = [await scene.leader(), await scene.follower()];
    const consumers = async () => (await scene.streams.info(scene.stream)).state.consumer_count;
    await leader.db.insert(Item, {});
    await expectLevel(leader, follower);
    await until(async () => (await consumers()) === 1);
    await follower.replica.stop();
    await until(async () => (await consumers()) === 0, 10_000);
    await leader.db.insert(Item, {});
    await leader.replica.caughtUp();
    expect(follower.db.count(Item)).toBe(1);
  });
});
