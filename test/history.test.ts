// A position names one history, whatever happens to the file or the clock.
import { renameSync, rmSync } from "node:fs";
import { CompactedError, Eq, model, open, StorageError, text } from "modelwatch";
import { describe, expect, test } from "vitest";
import { crashCopy, lacksShell, restore, shell } from "./support/files.js";
import {
  eventually,
  file,
  finish,
  Host,
  Item,
  items,
  outside,
  record,
  replicate,
  resumed,
  script,
  stalled,
  store,
} from "./support/harness.js";

const REFUSED = "CompactedError";

/** A copy of a file that holds row 1, and the positions of its rows 2 to 4, which the copy lacks. */
async function rewound(path = file()) {
  const db = await store([Item], {}, path);
  const start = db.position;
  await db.insert(Item, { id: 1 });
  const [kept, copy, lost] = [db.position, crashCopy(path), []];
  for (const row of items(3, 2)) lost.push(await db.insert(Item, row).then(() => db.position));
  return { db, start, kept, copy, lost };
}

const resumeEach = (db, positions) => Promise.all(positions.map((it) => resumed(db, Item, it)));

/** Runs a statement as a program whose clock stands at a time. */
function writeAt(path, time, statement) {
  outside(path, (connection) => {
    connection.function("julianday", (_) => time / 86_400_000 + 2_440_587.5);
    connection.exec(statement);
  });
}

const INSERT = "insert into Item (id) values (11), (12), (13), (14)";

test.each([
  ["a transaction", (db) => db.transaction((tx) => tx.insertMany(Item, items(4, 11)))],
  ["single writes", (db) => Promise.all(items(4, 11).map((row) => db.insert(Item, row)))],
  ["raw SQL", (db) => db.execute(INSERT)],
  ["another program", (_, path) => outside(path, (it) => it.exec(INSERT))],
  [
    "a store whose first writes changed nothing",
    async (db) => {
      await db.upsert(Item, { id: 1 });
      await db.delete(Item, 99);
      await db.insert(Item, { id: 1 }).catch(() => {});
      await db.begin().then((tx) => tx.end(tx.insert(Item, {})));
      await db.execute(INSERT);
    },
  ],
])(
  "after a rewind and changes by %s, lost positions are refused, and others resume",
  async (_, write) => {
    const { start, kept, copy, lost } = await rewound();
    const db = await store([Item], {}, copy);
    expect(await resumeEach(db, lost)).toEqual([REFUSED, REFUSED, REFUSED]);
    await write(db, copy);
    expect(await resumeEach(db, [start, kept, ...lost])).toEqual([
      [1, 11, 12, 13, 14],
      [11, 12, 13, 14],
      ...lost.map(() => REFUSED),
    ]);
  },
);

test("a lone delete after a rewind takes no lost position", async () => {
  const { kept, copy, lost } = await rewound();
  const db = await store([Item], {}, copy);
  await db.delete(Item, 1);
  expect(await resumeEach(db, [kept, lost[0]])).toEqual([[1], REFUSED]);
});

test("two files that go on from one copy refuse each other's positions", async () => {
  const { copy } = await rewound();
  const stores = [await store([Item], {}, crashCopy(copy)), await store([Item], {}, copy)];
  await Promise.all(stores.map((db) => db.insertMany(Item, items(50, 11))));
  expect(await resumed(stores[0], Item, stores[1].position)).toBe(REFUSED);
  expect(await resumed(stores[1], Item, stores[0].position)).toBe(REFUSED);
});

test("a lost position stays refused once the journal around it is trimmed", async () => {
  const { copy, kept, lost } = await rewound();
  const db = await store([Item, Host], { journal: { keep: 0, minAge: 0 } }, copy);
  for (const id of "abc") await db.insert(Host, { id });
  expect(await resumeEach(db, [kept, lost[0]])).toEqual([[], REFUSED]);
});

test.each([
  ["frozen", [2e12, 2e12, 2e12]],
  ["set back", [2.2e12, 2.1e12, 0]],
  ["set far ahead, and then right", [2e14, 2e14, Date.now()]],
])("with a clock that is %s, positions rise and lost ones are refused", async (_, times) => {
  const path = file();
  const db = await store([Item], {}, path);
  const positions = [db.position];
  writeAt(path, times[0], "insert into Item (id) values (1)");
  positions.push(db.position);
  const copy = crashCopy(path);
  writeAt(path, times[1], "insert into Item (id) values (2)");
  const lost = [db.position];
  await db.insert(Item, { id: 3 });
  lost.push(db.position);

  const other = await store([Item], {}, copy);
  writeAt(copy, times[2], "insert into Item (id) values (11), (12)");
  positions.push(other.position);
  await other.insert(Item, { id: 13 });
  positions.push(other.position);
  expect(positions).toEqual([...new Set(positions)].sort((a, b) => a - b));
  expect([...positions, ...lost].every(Number.isSafeInteger)).toBe(true);
  expect(await resumeEach(other, [...positions, ...lost])).toEqual([
    [1, 11, 12, 13],
    [11, 12, 13],
    [13],
    [],
    REFUSED,
    REFUSED,
  ]);
});

test("lag and a commit's changes count changes, across any gaps in the positions", async () => {
  const path = file();
  const first = await store([Item], {}, path);
  const { watch, finish: catchUp } = await stalled(first, Item);
  const counts = [];
  for (const count of [3, 1, 5]) {
    const db = await open(path, [Item]);
    db.on("commit", ({ changes, position }) => counts.push([changes, position === db.position]));
    await db.insertMany(Item, Array(count).fill({}));
    await db.close();
  }
  outside(path, (it) => it.exec(INSERT));
  expect([watch.lag, ...counts]).toEqual([13, [3, true], [1, true], [5, true]]);
  await catchUp();
  expect([watch.lag, watch.position]).toEqual([0, first.position]);
});

test("a commit's changes are its own, whatever another process commits meanwhile", async () => {
  const path = file();
  const db = await store([Item], {}, path);
  await db.insertMany(Item, items(3));
  const counts = [];
  db.on("commit", ({ changes }) => counts.push(changes));
  // Takes every moment between two of the store's statements at which the lock is free.
  const intrude = () =>
    outside(path, (connection) => {
      connection.pragma("busy_timeout = 0");
      try {
        connection.exec("insert into Item (n) values (1)");
      } catch (error) {
        if (error.code !== "SQLITE_BUSY") throw error;
      }
    });
  db.on("statement", intrude);
  await db.update(Item, { id: 1, n: 5 });
  await db.deleteWhere(Item, Eq("id", 2));
  await db.delete(Item, 3);
  await db.delete(Item, 3);
  await db.transaction((tx) => tx.delete(Item, -1));
  db.off("statement", intrude);
  expect(counts).toEqual([1, 1, 1]);
});

test("opening, and writes that change nothing, leave the position as it is", async () => {
  const path = file();
  const first = await store([Item], {}, path);
  await first.insert(Item, { id: 1 });
  const { position } = first;
  const db = await store([Item], {}, path);
  await db.upsert(Item, { id: 1 });
  await db.delete(Item, 2);
  await db.transaction(() => {});
  expect(db.position).toBe(position);
});

test("a backup that is put in the file's place keeps the positions from before it", async () => {
  const [path, backup] = [file(), file()];
  const first = await open(path, [Item]);
  const start = first.position;
  await first.insert(Item, { id: 1 });
  await first.backup(backup);
  await first.insert(Item, { id: 2 });
  const lost = first.position;
  await first.close();
  restore(backup, path);
  const db = await store([Item], {}, path);
  await db.insertMany(Item, items(2, 11));
  expect(await resumeEach(db, [start, lost])).toEqual([[1, 11, 12], REFUSED]);
});

describe.skipIf(lacksShell)("the sqlite3 shell", () => {
  test("takes no lost position when it writes after a rewind", async () => {
    const { kept, copy, lost } = await rewound();
    expect(shell(copy, INSERT).stderr).toBe("");
    const db = await store([Item], { readonly: true }, copy);
    expect(await resumeEach(db, [kept, ...lost])).toEqual([
      [11, 12, 13, 14],
      ...lost.map(() => REFUSED),
    ]);
  });

  test.each([
    ["nothing follows", [], () => {}],
    ["the shell writes on", [INSERT], () => {}],
    ["the store writes on", [], (db) => db.execute(INSERT)],
    ["the store deletes", [], (db) => db.delete(Item, 1)],
  ])("ends the live watches with .restore, where %s", async (_, commands, write) => {
    const path = file();
    const { db, kept, copy, lost } = await rewound(path);
    const reader = await store([Item], { readonly: true }, path);
    const log = [];
    const handler = {
      created: ({ id }) => id && log.push("created"),
      deleted: () => log.push("deleted"),
      error: ({ name }) => log.push(name),
    };
    const watches = [db, reader].map((it) => it.watch(Item, handler));
    for (const watch of watches) await watch.caughtUp();

    expect(shell(path, `.restore '${copy}'`, ...commands).stderr).toBe("");
    await write(db);
    await eventually(() => log).toEqual([REFUSED, REFUSED]);
    for (const watch of watches) await expect(watch.caughtUp()).rejects.toThrow(CompactedError);

    const check = replicate(reader, Item);
    await db.insertMany(Item, items(5, 21));
    await check();
    expect(await resumeEach(db, lost)).toEqual(lost.map(() => REFUSED));
    expect(await resumed(db, Item, kept)).toEqual(expect.arrayContaining([21, 25]));
  });

  test("ends with .restore a watch that is behind, before it gets another history's values", async () => {
    const path = file();
    const { db, copy } = await rewound(path);
    const { finish: catchUp } = await stalled(db, Item);
    await db.update(Item, { id: 1, note: "x".repeat(1000) });
    shell(path, `.restore '${copy}'`, "update Item set note = hex(zeroblob(1000))");
    await expect(catchUp()).rejects.toThrow(CompactedError);
  });

  test("does not disturb a watch by restoring the present state, or with VACUUM", async () => {
    const [path, copy] = [file(), file()];
    const db = await store([Item], {}, path);
    const check = replicate(db, Item);
    await db.insert(Item, {});
    expect(shell(path, `.backup '${copy}'`, `.restore '${copy}'`, "VACUUM").stderr).toBe("");
    await db.insert(Item, {});
    await check();
  });
});

test("a migration after a rewind takes no lost position", async () => {
  const { kept, copy, lost } = await rewound();
  const added = ["A", "B", "C"].map((name) => model(name, { id: text("pk") }));
  const db = await store([Item, ...added], {}, copy);
  await db.insert(Item, { id: 11 });
  expect(await resumeEach(db, [kept, ...lost])).toEqual([[11], ...lost.map(() => REFUSED)]);
});

test("a position that a process kept beyond its last surviving commit is refused after a restart", async () => {
  const path = file();
  await (await open(path, [Item])).close();
  const writer = script(`
    const db = await mw.open(process.argv[2]);
    for (let n = 0; n < 5; n++) await db.insert(db.models.Item, {});
    console.log(db.position);
    process.kill(process.pid, "SIGKILL");`);
  const lost = Number((await finish([writer, path])).stdout);
  rmSync(`${path}-wal`);
  const db = await store([Item], {}, path);
  await db.insertMany(Item, items(10));
  expect([db.count(Item), await resumed(db, Item, lost)]).toEqual([10, REFUSED]);
});

describe.skipIf(process.platform === "win32").each([
  ["deleted", (path) => rmSync(path)],
  ["moved", (path) => renameSync(path, `${path}.old`)],
  ["replaced", (path) => renameSync(crashCopy(path), path)],
])("a file that is %s", (_, remove) => {
  test.each([
    ["a transaction", (db, gone) => db.transaction((tx) => gone(tx.insert(Item, {})))],
    [
      "an open transaction",
      (db, gone) => db.begin().then((tx) => tx.commit(gone(tx.insert(Item, {})))),
    ],
    [
      "a bulk write",
      (db, gone) =>
        db.insertMany(
          Item,
          (function* () {
            yield {};
            gone();
          })(),
        ),
    ],
    ["an insert", (db, gone) => db.insert(Item, {}).finally(gone())],
    ["a delete", (db, gone) => db.delete(Item, 1).finally(gone())],
    ["a vacuum", (db, gone) => db.vacuum().finally(gone())],
  ])("fails %s that was under way, and tells the watches", async (_, write) => {
    const path = file();
    const db = await store([Item], {}, path);
    await db.insert(Item, { id: 1 });
    const told = [];
    db.on("error", (error) => told.push(error.name));
    const { watch, all } = record(db, Item);
    const events = await all();
    await expect(write(db, () => remove(path))).rejects.toThrow(StorageError);
    await eventually(() => [watch.alive, told, events]).toEqual([false, ["StorageError"], []]);
  });
});
