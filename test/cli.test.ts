import { once } from "node:events";
import { readFileSync } from "node:fs";
import { bytes, date, int, int64, model, text } from "modelwatch";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import {
  eventually,
  file,
  finish,
  Host,
  Item,
  items,
  outside,
  start,
  store,
  VM,
} from "./support/harness.js";

const COMMAND = "dist/cli/main.js";
const run = (...args) => finish([COMMAND, ...args]);
const Odd = model("Odd", { id: int64("pk"), n: int(), note: text(), at: date(), raw: bytes() });

/** A store whose owner keeps it open. */
async function owned() {
  const path = file();
  const db = await store([Host, VM, Item, Odd], {}, path);
  await db.insert(Host, { id: "h1" });
  await db.insertMany(VM, [
    { id: "v1", host: "h1", name: "web", cpu: 4, labels: { tier: "front" }, disks: [1] },
    { id: "v2", host: "h1", name: "database", cpu: 16 },
  ]);
  await db.insert(Odd, {
    id: 2n ** 60n,
    n: -1,
    note: '=1+1,"\u001b[2J\u009b',
    at: new Date(0),
    raw: Uint8Array.of(1),
  });
  return { db, path };
}

test("schema shows the models, and DDL that runs", async () => {
  const { path } = await owned();
  const { stdout } = await run("schema", path);
  expect(stdout).toMatch(
    /^VM\n +id +text +pk\n +host +text +key, fk\(Host \+must \+cascade\) +-> Host$/m,
  );
  expect(stdout).toMatch(/cpu +int +default 1/);
  const sql = (await run("schema", path, "--sql")).stdout;
  expect(
    outside(":memory:", (it) => it.exec(sql).prepare("select count(*) from VM").pluck().get()),
  ).toBe(0);
});

test("get prints a table, and selects, sorts and limits", async () => {
  const { db, path } = await owned();
  const tx = await db.begin();
  tx.delete(Host, "h1");
  expect((await run("get", path, "VM", "--sort", "-cpu,name")).lines).toEqual([
    "ID  HOST  NAME      CPU  REVISION  LABELS",
    "v2  h1    database  16   1",
    "v1  h1    web       4    1         tier=front",
  ]);
  const json = async (...args) =>
    JSON.parse((await run("get", path, "vm", ...args, "-o", "json")).stdout);
  expect(await json()).toEqual(db.list(VM));
  expect(await json("-l", "tier in (front)", "--detail", "1")).toEqual([db.get(VM, "v1")]);
  expect(await json("--limit", "0")).toEqual([]);
  for (const key of ["v1", "h1/web"]) expect(await json(key)).toEqual([db.get(VM, "v1")]);
  tx.end();
});

test("no format lets control characters or formulas through", async () => {
  const { path } = await owned();
  const print = async (format) =>
    (await run("get", path, "Odd", `${2n ** 60n}`, "-o", format)).lines;
  const at = "1970-01-01T00:00:00.000Z";
  expect(await print("csv")).toEqual([
    "id,n,note,at,raw",
    `1152921504606846976,-1,"'=1+1,""\\u001b[2J\\u009b",${at},AQ==`,
  ]);
  expect((await print("table"))[1]).toContain('=1+1,"\\u001b[2J\\u009b');
  const [line] = await print("jsonl");
  expect(line).not.toMatch(/\p{Cc}/u);
  expect(JSON.parse(line)).toEqual({
    id: "1152921504606846976",
    n: -1,
    note: '=1+1,"\u001b[2J\u009b',
    at,
    raw: "AQ==",
  });
});

test("watch prints a line an event, only what changed for an update, and ends quietly on Ctrl-C", async () => {
  const { db, path } = await owned();
  const since = db.position;
  const running = start([COMMAND, "watch", path, "-l", "tier"]);
  await eventually(() => running.lines).toHaveLength(2);
  await db.update(VM, { id: "v1", cpu: 5 });
  await eventually(() => running.lines).toEqual([
    expect.stringMatching(/^snapshot +created {2}VM v1 .*name: "web"/),
    `${since}  parity`,
    `${since + 1}  updated  VM v1  cpu: 4 -> 5, revision: 1 -> 2`,
  ]);
  running.child.kill("SIGINT");
  expect([await running.exited, running.stderr]).toEqual([0, ""]);

  const resumed = start([
    COMMAND,
    "watch",
    path,
    "VM",
    "Host",
    "--since",
    `${since}`,
    "-o",
    "jsonl",
  ]);
  await eventually(() => resumed.lines.map((line) => JSON.parse(line))).toEqual([
    {
      id: since + 1,
      action: "updated",
      kind: "VM",
      key: "v1",
      labels: [],
      changes: { cpu: { from: 4, to: 5 }, revision: { from: 1, to: 2 } },
    },
    { id: since + 1, action: "parity" },
  ]);
  const bare = start([COMMAND, "watch", path, "--no-snapshot", "-o", "csv"]);
  await eventually(() => bare.lines).toEqual([
    "id,action,kind,key,fields",
    `${since + 1},parity,,,`,
  ]);
});

test("get chooses fields of any level, selects by field, and prints YAML and names", async () => {
  const { path } = await owned();
  const [yaml, names] = await Promise.all([
    run("get", path, "VM", "--fields", "disks,NAME", "--field-selector", "cpu==4", "-o", "yaml"),
    run("get", path, "VM", "--field-selector", "host=h1,name!=x", "--sort", "-cpu", "-o", "name"),
  ]);
  expect(yaml.lines).toEqual(["- disks:", "    - 1", "  name: web"]);
  expect(names.lines).toEqual(["v2", "v1"]);
});

test("a short option may be joined to its value by =, as for kubectl", async () => {
  const { path } = await owned();
  expect((await run("get", path, "VM", "-l=tier=front", "-o=name")).lines).toEqual(["v1"]);
});

test("watch follows the models that have the fields, and only updates that change them", async () => {
  const { db, path } = await owned();
  const options = ["--fields", "cpu", "--field-selector", "cpu!=16", "-o"];
  const yaml = start([COMMAND, "watch", path, ...options, "yaml"]);
  const names = start([COMMAND, "watch", path, ...options, "name"]);
  const events = () => parseAllDocuments(yaml.lines.join("\n")).map((it) => it.toJS());
  await eventually(() => [events().length, names.lines.length]).toEqual([2, 1]);
  await db.update(VM, { id: "v1", disks: [] });
  await db.update(VM, { id: "v1", cpu: 5 });
  await db.update(VM, { id: "v2", cpu: 8 });
  await eventually(() => events().map((it) => it.model ?? it.changes)).toEqual([
    { cpu: 4 },
    undefined,
    { cpu: { from: 4, to: 5 } },
    { cpu: 8 },
  ]);
  await eventually(() => names.lines).toEqual(["v1", "v1", "v2"]);
  await db.update(VM, { id: "v1", cpu: 16 });
  await eventually(() => events()[4]).toMatchObject({ action: "deleted", key: "v1" });
});

test("stats shows rows, sizes and the journal's range, and changes nothing", async () => {
  const { db, path } = await owned();
  const { position } = db;
  await db.close();
  const before = readFileSync(path);
  const { stdout } = await run("stats", path);
  expect(stdout).toMatch(/^VM +2$/m);
  expect(stdout).toContain(`${(before.length / 1024).toFixed(1)} KiB`);
  expect(stdout).toMatch(
    new RegExp(`^WAL +0 B\njournal +8 entries, positions \\d+ to ${position}$`, "m"),
  );
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("a closed pipe ends the output quietly", async () => {
  const { db, path } = await owned();
  await db.insertMany(Item, items(50_000));
  const running = start([COMMAND, "get", path, "Item", "-o", "jsonl"]);
  await once(running.child.stdout, "data");
  running.child.stdout.destroy();
  expect([await running.exited, running.stderr]).toEqual([0, ""]);
});

test.each([
  [["get", "FILE", "Hots"], /no model Hots. Did you mean Host\?/],
  [["get", "FILE", "VM", "v9"], /no VM with the key v9/],
  [["get", "FILE", "Item", "abc"], /no Item with the key abc/],
  [["get", "FILE", "VM", "-l", "a b"], /column 3/],
  [["get", "FILE", "VM", "--limit", "ten"], /whole number/],
  [["get", "FILE", "VM", "-o", "xml"], /table, json, jsonl, csv, yaml, name/],
  [["get", "FILE", "VM", "--fields", "id,nmae"], /no field "nmae". Did you mean name\?/],
  [["watch", "FILE", "--field-selector", "spec.cpu=1"], /"spec.cpu". Did you mean cpu\?/],
  [["watch", "FILE", "--since", "5"], /cannot continue from position 5/],
  [["stats", "nowhere.db"], /no such file/],
  [["stats", "package.json"], /not a SQLite database/],
  [["stat", "FILE"], /Did you mean stats/],
])("%j fails with one line", async (args, message) => {
  const { path } = await owned();
  const { code, stdout, stderr } = await run(...args.map((it) => it.replace("FILE", path)));
  expect([code, stdout]).toEqual([1, ""]);
  expect(stderr).toMatch(/^error: .*\n$/);
  expect(stderr).toMatch(message);
});

test.each(["--help", "get --help", "watch --help", "schema --help", "stats --help"])(
  "%s has examples",
  async (args) => {
    expect((await run(...args.split(" "))).stdout).toMatch(/Examples:\n {2}modelwatch /);
  },
);
