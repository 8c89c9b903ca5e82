import { chmodSync, lstatSync, readdirSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { ClosedError, Match, open, StorageError, ValidationError } from "modelwatch";
import { expect, test } from "vitest";
import { integrity, lacksShell, shell, size } from "./support/files.js";
import { file, folder, Item, ids, items, resumed, store, table } from "./support/harness.js";

const large = (count) =>
  items(count).map((row) => ({ ...row, note: "x".repeat(20_000), labels: { a: "b" } }));

test("a backup holds the moment of the call, while writes and the event loop go on", async () => {
  const copy = file();
  const db = await store([Item]);
  const since = db.position;
  await db.insertMany(Item, large(300));
  const [rows, { position }] = [table(db, Item), db];
  let done = false;
  const backup = db.backup(copy).then(() => {
    done = true;
  });
  let writes = 0;
  while (!done) await db.delete(Item, ++writes).then(() => setImmediate());
  await backup;
  expect(writes).toBeGreaterThan(3);
  expect(readdirSync(dirname(copy))).toEqual(["store.db"]);

  const restored = await store([Item], {}, copy);
  expect([integrity(restored), restored.position]).toEqual(["ok", position]);
  expect(table(restored, Item, Match({ a: "b" }))).toEqual(rows);
  expect(await resumed(restored, Item, since)).toEqual(ids(rows));
  expect(restored.query("PRAGMA journal_mode").pluck().one()).toBe("wal");
});

test("a backup from inside a transaction, a readonly store or :memory: has what is committed", async () => {
  const [path, ...copies] = [file(), file(), file(), file()];
  const [db, memory] = [await store([Item], {}, path), await store([Item], {}, ":memory:")];
  await Promise.all([db, memory].map((it) => it.insert(Item, { id: 1 })));
  const reader = await store([Item], { readonly: true }, path);
  await db.transaction(async (tx) => {
    tx.insert(Item, { id: 2 });
    await Promise.all([db, reader, memory].map((it, at) => it.backup(copies[at])));
  });
  for (const copy of copies)
    expect(ids((await store([Item], { readonly: true }, copy)).list(Item))).toEqual([1]);
});

test("the path is a whole backup at every moment, the old one or the new", async () => {
  const copy = file();
  const db = await store([Item]);
  await db.insert(Item, { id: 0 });
  await db.backup(copy);
  await db.insertMany(Item, large(200));
  const counts = new Set();
  const backups = Promise.all([db.backup(copy), db.backup(copy)]);
  while (!counts.has(201)) {
    const reader = await open(copy, { readonly: true });
    counts.add(reader.count(Item));
    await reader.close();
    await setImmediate();
  }
  await backups;
  expect([[...counts], readdirSync(dirname(copy))]).toEqual([[1, 201], ["store.db"]]);
});

test("a backup is refused where it cannot be written or would harm a store, and leaves nothing", async () => {
  const place = folder();
  const [path, other] = [join(place, "a.db"), join(place, "b.db")];
  const [db, neighbour] = [
    await store([Item], { readers: 1 }, path),
    await store([Item], {}, other),
  ];
  await Promise.all([db, neighbour].map((it) => it.insert(Item, {})));
  const before = readdirSync(place);
  const inner = [path, `${path}-wal`, `${path}-shm`, other];
  for (const target of [...inner, place, join(place, "no/copy.db")])
    await expect(db.backup(target), target).rejects.toThrow(StorageError);
  for (const target of ["", ":memory:", undefined, 5])
    await expect(db.backup(target)).rejects.toThrow(ValidationError);
  expect(readdirSync(place)).toEqual(before);
  expect(await db.read((view) => view.count(Item))).toBe(1);
});

test.skipIf(process.platform === "win32")(
  "a backup goes through a link, and is no more readable than the store",
  async () => {
    const [path, copy, link, own] = [file(), file(), file(), file()];
    const db = await store([Item], {}, path);
    chmodSync(path, 0o600);
    writeFileSync(copy, "old");
    symlinkSync(copy, link);
    symlinkSync(path, own);
    await db.backup(link);
    expect([lstatSync(link).isSymbolicLink(), statSync(copy).mode & 0o777]).toEqual([true, 0o600]);
    expect(Object.keys((await store(undefined, {}, copy)).models)).toEqual(["Item"]);
    await expect(db.backup(own)).rejects.toThrow(/own file/);
  },
);

test("close waits for a backup, and past its timeout leaves no part of one", async () => {
  const [path, whole, cut] = [file(), file(), file()];
  const db = await open(path, [Item]);
  await db.insertMany(Item, large(200));
  const backup = db.backup(whole);
  await db.close();
  expect((await store([Item], {}, whole)).count(Item)).toBe(200);
  await backup;

  const hasty = await open(path, [Item], { timeout: 0 });
  const outcome = hasty.backup(cut).catch((error) => error);
  await hasty.close();
  expect([await outcome, readdirSync(dirname(cut))]).toEqual([expect.any(ClosedError), []]);
});

test.skipIf(lacksShell)(
  "neither a backup nor a vacuum drops the locks that keep the WAL in place",
  async () => {
    const path = file();
    const db = await store([Item], {}, path);
    await db.backup(file());
    await db.backup(path).catch(() => {});
    await db.vacuum();
    await db.insert(Item, {});
    expect(shell(path, "select count(*) from Item").stdout).toBe("1\n");
    expect(size(`${path}-wal`)).toBeGreaterThan(0);
  },
);
