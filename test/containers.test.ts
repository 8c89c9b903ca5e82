// Real mounts in a private mount namespace, and real other users.
import { spawnSync } from "node:child_process";
import { chmodSync, chownSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { open } from "modelwatch";
import { describe, expect, onTestFinished, test } from "vitest";
import { finish, folder, Item, items, root, script } from "./support/harness.js";
import { lacksNats, startNats } from "./support/nats.js";

const isRoot = process.getuid?.() === 0;
const UNSHARE = ["unshare", isRoot ? "-m" : "-rm"];

/** With `bind`, a remount changes only this namespace's view. */
const READ_ONLY_ROOT = `
  for place in /tmp /var/tmp /usr/tmp /dev/shm "$PWD"; do
    if [ -d "$place" ]; then mount --bind "$place" "$place"; mount -o remount,bind,ro "$place"; fi
  done
  mount -o remount,bind,ro /`;

const volume = (size) => `mount -t tmpfs -o size=${size} volume "$DATA"`;

const ITEM = `
  import * as fs from "node:fs";
  const data = process.env.DATA;
  const Item = mw.model("Item", { id: mw.int("pk"), n: mw.int("index").default(0), note: mw.text() });
  const rows = (count, from = 1, fill = "x") =>
    Array.from({ length: count }, (_, at) => ({ id: from + at, note: fill.repeat(5000) + at }));
  const outcome = (promise) => promise.then(() => "ok", (error) => error.name);`;

/** Runs a program under some mounts, and gives what it returns. */
async function contained(context, mounts, code, DATA = folder()) {
  const env = { ...process.env, DATA, TMPDIR: undefined, SQLITE_TMPDIR: undefined };
  const [command, ...flags] = UNSHARE;
  if (spawnSync(command, [...flags, "sh", "-ec", mounts], { env }).status !== 0)
    context.skip("this machine allows no such mounts in a namespace (unshare -m)");
  const program = script(`${ITEM}\nconsole.log(JSON.stringify(await (async () => {${code}})()));`);
  const through = [...UNSHARE, "sh", "-ec", `${mounts}\nexec "$@"`, "sh"];
  const { stdout, stderr } = await finish([program], { env, through });
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

test("with a read-only root, all that needs temporary files works beside the store", async (context) => {
  const result = await contained(
    context,
    `${READ_ONLY_ROOT}\n${volume("256m")}`,
    `const writable = ["/", "/tmp", "/var/tmp", "/dev/shm", "."].filter((place) => {
      try { return !fs.accessSync(place, fs.constants.W_OK); } catch {}
    });
    const alone = await mw.open(":memory:", [Item]).catch((error) => error.message);
    let db = await mw.open(data + "/store.db", [Item]);
    await db.insertMany(Item, (async function* () { yield* rows(1000); })());
    await db.transaction((tx) => tx.upsertMany(Item, rows(100, 1, "y")));
    await db.reconcile(Item, rows(900, 1, "z"));
    await db.updateWhere(Item, mw.And(), { n: 1 });
    let snapshot = 0;
    await db.watch(Item, () => void snapshot++).caughtUp();
    const found = [...db.find(Item, { sort: ["-note"] })].length;
    await db.execute("PRAGMA cache_size = 10");
    const sorted = db.query("select distinct note || id from Item order by 1").all().length;
    await db.vacuum();
    await db.backup(data + "/copy.db");
    const memory = await mw.open(":memory:", [Item]);
    await memory.transaction((tx) => tx.upsertMany(Item, rows(100)));
    await memory.close();
    await db.close();

    const Next = mw.model("Item", { ...Item.fields, note: mw.text("unique") });
    db = await mw.open(data + "/store.db", [Next]);
    await db.close();
    db = await mw.open(data + "/copy.db", { readonly: true });
    const copied = [...db.find(Item)].length;
    await db.close();
    return { writable, alone, counts: [snapshot, found, sorted, copied], left: fs.readdirSync(data) };`,
  );
  expect(result).toEqual({
    writable: [],
    alone: expect.stringContaining("Set TMPDIR"),
    counts: [900, 900, 900, 900],
    left: ["copy.db", "store.db"],
  });
});

test("on a read-only volume a backup opens, and a closed store's error gives a remedy", async (context) => {
  const data = folder();
  const db = await open(join(data, "store.db"), [Item]);
  await db.insertMany(Item, items(3));
  await db.backup(join(data, "copy.db"));
  await db.close();
  const result = await contained(
    context,
    `mount --bind "$DATA" "$DATA"; mount -o remount,bind,ro "$DATA"`,
    `const copy = await mw.open(data + "/copy.db", { readonly: true });
    let seen = 0;
    await copy.watch(copy.models.Item, () => void seen++).caughtUp();
    await copy.close();
    const failure = (options) => mw.open(data + "/store.db", options).catch(String);
    return [seen, await failure({ readonly: true }), await failure({})];`,
    data,
  );
  expect(result).toEqual([
    3,
    expect.stringMatching(/^StorageError.*store\.db-wal.*db\.backup/),
    expect.stringMatching(/^StorageError.*is read-only/),
  ]);
});

test("a disk that something else fills fails writes, backup and vacuum whole, until there is room", async (context) => {
  const result = await contained(
    context,
    volume("8m"),
    `const db = await mw.open(data + "/store.db", [Item]);
    const seen = [];
    const watch = db.watch(Item, (event) => void seen.push(event.model.id));
    await db.insertMany(Item, rows(100));
    await db.vacuum();
    try { fs.writeFileSync(data + "/ballast", Buffer.alloc(8 << 20)); } catch {}
    const full = [
      await outcome(db.insert(Item, { id: 200, note: "x".repeat(500_000) })),
      await outcome(db.insertMany(Item, rows(100, 300))),
      await outcome(db.transaction((tx) => tx.insertMany(Item, rows(100, 400)))),
      await outcome(db.delete(Item, 1)),
      await outcome(db.backup(data + "/copy.db")),
      await outcome(db.vacuum()),
    ];
    const count = db.count(Item);
    fs.rmSync(data + "/ballast");
    await db.insert(Item, { id: 500, note: "" });
    await watch.caughtUp();
    const check = db.query("PRAGMA integrity_check").pluck().one();
    await db.close();
    return { full, count, later: seen.slice(100), check, left: fs.readdirSync(data) };`,
  );
  expect(result).toEqual({
    full: Array(6).fill("StorageError"),
    count: 100,
    later: [500],
    check: "ok",
    left: ["store.db"],
  });
});

test("a disk that the journal has filled takes writes again once the journal may be trimmed", async (context) => {
  const result = await contained(
    context,
    volume("6m"),
    `const db = await mw.open(data + "/store.db", [Item], { journal: { keep: 0, minAge: 0 } });
    let release, n = 0;
    const held = new Promise((resolve) => (release = resolve));
    const stalled = db.watch(Item, () => held);
    const write = () => outcome(db.upsert(Item, { id: 1, note: "x".repeat(20_000) + n++ }));
    let last;
    do last = await write();
    while (last === "ok");
    stalled.end();
    release();
    const later = [await write(), await write()];
    await db.close();
    return [n > 200, last, ...later];`,
  );
  expect(result).toEqual([true, "StorageError", "ok", "ok"]);
});

test("a write for which the WAL has no room succeeds, once that is copied into the file", async (context) => {
  const result = await contained(
    context,
    volume("2m"),
    `const [path, options] = [data + "/store.db", { journal: { keep: 0, minAge: 0 } }];
    let db = await mw.open(path, [Item], options);
    await db.insertMany(Item, rows(40));
    await db.deleteWhere(Item, mw.Gt("id", 5));
    await db.close();
    db = await mw.open(path, [Item], options);
    for (let n = 0; n < 300; n++) await db.upsert(Item, { id: n % 5, n, note: "x".repeat(5000) + n });
    const last = db.get(Item, 4).n;
    await db.close();
    return last;`,
  );
  expect(result).toBe(299);
});

describe("a program that runs as another user", () => {
  const [OWNER, READER] = [60_001, 60_002];

  /** The driver's binary is loaded first, since that user may be unable to read the checkout. */
  async function as(user, path, code, imports = "") {
    const program = script(`${imports}
      await (await mw.open(":memory:", [])).close();
      process.setgid(${user});
      process.setuid(${user});
      const path = ${JSON.stringify(path)};
      try { ${code} } catch (error) { console.log(String(error)); }`);
    return (await finish([program])).stdout;
  }

  test("leaves side files that the owner's error names, with a remedy that works", async ({
    skip,
  }) => {
    if (!isRoot) skip("only root can run as two other users");
    const place = folder();
    const path = join(place, "store.db");
    await (await open(path, [Item])).close();
    chownSync(path, OWNER, OWNER);
    chmodSync(place, 0o777);
    const READ = `const db = await mw.open(path, { readonly: true });
      console.log(db.count(db.models.Item));
      await db.close();`;
    const WRITE = `const db = await mw.open(path);
      console.log((await db.insert(db.models.Item, {})).id);
      await db.close();`;

    expect(await as(READER, path, READ)).toBe("0");
    expect(await as(OWNER, path, WRITE)).toMatch(/^StorageError.*db-wal and .*db-shm.*delete them/);
    for (const side of ["-wal", "-shm"]) rmSync(path + side);
    expect(await as(OWNER, path, WRITE)).toBe("1");
    chmodSync(path, 0o600);
    expect(await as(READER, path, READ)).toMatch(/^StorageError.*may not read .*store\.db\./);
  });

  test("leaves a replica's lock file, which the owner's replica does not run without", async ({
    skip,
  }) => {
    if (!isRoot || lacksNats("a replica's lock")) skip("it needs root, and a NATS server");
    const nats = await startNats();
    onTestFinished(nats.close);
    const place = folder();
    const path = join(place, "store.db");
    chmodSync(place, 0o777);
    writeFileSync(`${path}-replica`, "", { mode: 0o644 });
    const imports = `
      import { createRequire } from "node:module";
      import { replicate } from "${pathToFileURL(join(root, "dist/nats/index.js"))}";
      const { connect } = createRequire(${JSON.stringify(join(root, "package.json"))})("@nats-io/transport-node");
      const nats = await connect({ servers: "127.0.0.1:${nats.ports[0]}" });`;
    const LEAD = `const db = await mw.open(path, []);
      const outcome = await new Promise((end) => replicate(db, nats, { stream: "s", lead: () => end("leads"), error: end }));
      console.log(String(outcome));
      await db.close();
      await nats.close();`;

    expect(await as(OWNER, path, LEAD, imports)).toMatch(/^StorageError.*db-replica.*delete it/);
    rmSync(`${path}-replica`);
    expect(await as(OWNER, path, LEAD, imports)).toBe("leads");
  });
});
