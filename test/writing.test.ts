import {
  And,
  ConflictError,
  Eq,
  ForeignKeyError,
  Gt,
  int,
  LimitError,
  Match,
  model,
  NotFoundError,
  PredicateError,
  text,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import { Disk, Host, Item, ids, inventory, items, record, store, VM } from "./support/harness.js";

const web = { host: "h1", name: "web" };
const tree = (options) =>
  model("Node", { id: int("pk"), parent: int(`fk(Node ${options})`).nullable() });

test("insert returns the stored row, and refuses a duplicate of either key", async () => {
  const db = await inventory();
  const vm = await db.insert(VM, web);
  expect(vm).toEqual({ ...web, id: vm.id, cpu: 1, disks: [], revision: 1, labels: {} });
  await expect(db.insert(VM, { ...web, id: "other" })).rejects.toThrow(
    "The VM with host 'h1' and name 'web'",
  );
  const error = await db.insert(Host, { id: "h1" }).catch((it) => it);
  expect(error).toBeInstanceOf(ConflictError);
  expect(error).toMatchObject({
    name: "ConflictError",
    cause: { code: "SQLITE_CONSTRAINT_PRIMARYKEY" },
  });
});

test.each([
  [{ host: "h1" }, /VM.name is required/],
  [{ ...web, cpus: 2 }, /VM has no stored field 'cpus'/],
  [{ ...web, cpu: "2" }, /VM.cpu must be a safe integer, not '2'/],
  [[web], /must be an object/],
  [Promise.resolve(web), /must be an object/],
])("a bad row is a ValidationError (%#)", async (row, message) => {
  const db = await inventory();
  await expect(db.insert(VM, row)).rejects.toThrow(ValidationError);
  await expect(db.upsert(VM, row)).rejects.toThrow(message);
});

test("a row is read when the call is made, and never modified", async () => {
  const db = await inventory();
  const row = { ...web, disks: [1] };
  const pending = db.insert(VM, row);
  row.disks.push(2);
  expect((await pending).disks).toEqual([1]);
  expect(row).toEqual({ ...web, disks: [1, 2] });
});

test("an update keeps absent fields, ignores immutable ones, and counts from the stored value", async () => {
  const db = await inventory();
  const { id } = await db.insert(VM, { ...web, disks: [{ size: 1 }] });
  const [listed] = db.list(VM);
  await db.update(VM, { ...listed, cpu: 2, name: "renamed" });
  const vm = await db.update(VM, { ...web, cpu: 3, revision: 1, labels: undefined });
  expect(vm).toEqual({ ...web, id, cpu: 3, disks: [{ size: 1 }], revision: 3, labels: {} });
  expect(db.get(VM, id)).toEqual(vm);
});

test("an update needs its row, and its guard to hold", async () => {
  const db = await inventory();
  await expect(db.update(VM, web)).rejects.toThrow(NotFoundError);
  await db.insert(VM, web);
  const race = await Promise.allSettled(
    [2, 3].map((cpu) => db.update(VM, { ...web, cpu }, Eq("revision", 1))),
  );
  expect(race[1].reason).toBeInstanceOf(ConflictError);
  expect(db.get(VM, web).cpu).toBe(2);
});

test("upsert gives the event that is true, and a write that changes no value gives none", async () => {
  const db = await inventory();
  const { summary } = record(db, VM);
  await db.upsert(VM, { ...web, disks: [{ a: 1, b: 2 }], labels: { x: "1", y: "2" } });
  await db.upsert(VM, { ...web, cpu: 2 });
  const same = { cpu: 2, disks: [{ b: 2, a: 1 }], labels: { y: "2", x: "1" } };
  await db.upsert(VM, { ...web, ...same });
  await db.update(VM, { ...web, ...same });
  expect(await db.upsertMany(VM, [{ ...web, ...same }])).toBe(0);
  expect(await db.updateWhere(VM, And(), same)).toBe(0);
  await db.execute("update VM set cpu = cpu");
  expect(await summary("name")).toEqual(["created web", "updated web"]);
  expect(db.get(VM, web).revision).toBe(2);
});

test("upsert never deletes, and finds a row by a key's default", async () => {
  const M = model("M", {
    id: text("pk"),
    space: text("key").default("main"),
    name: text("key"),
    n: int().default(0),
  });
  const db = await store([M]);
  await db.insert(M, { id: "mine", name: "a" });
  expect(await db.upsert(M, { name: "a", n: 1 })).toMatchObject({ id: "mine", n: 1 });
  await expect(db.upsert(M, { id: "other", name: "a" })).rejects.toThrow(ConflictError);
  expect(ids(db.list(M))).toEqual(["mine"]);
});

test("a cascade delivers children first, with their last values, and leaves no labels", async () => {
  const db = await inventory();
  for (const id of ["a", "b"]) {
    await db.insert(VM, { id, host: "h1", name: id, labels: { k: "v" } });
    await db.insertMany(
      Disk,
      [1, 2].map((size) => ({ id: id + size, vm: id, labels: { k: "v" } })),
    );
  }
  await db.update(Disk, { id: "a1", size: 7 });
  const { all, summary } = record(db, [Host, VM, Disk]);
  expect([await db.delete(Host, "h1"), await db.delete(Host, "h1")]).toEqual([true, false]);
  expect(await summary()).toEqual(
    ["a1", "a2", "a", "b1", "b2", "b", "h1"].map((id) => `deleted ${id}`),
  );
  expect((await all())[0].model).toEqual({ id: "a1", vm: "a", size: 7, labels: { k: "v" } });
  expect(
    db.query('select * from "_labels:Disk" union all select * from "_labels:VM"').all(),
  ).toEqual([]);
});

test("each step of a cascade, and of the label index's upkeep, searches an index", async () => {
  const db = await store([Host, VM, Disk, tree("+cascade")]);
  const triggers = db.query("select sql from sqlite_schema where type = 'trigger'").pluck().all();
  const steps = triggers.flatMap((sql) => sql.match(/DELETE FROM [^;]+/g) ?? []);
  expect(steps).toHaveLength(7);
  for (const step of steps) {
    const query = step
      .replace("DELETE", "EXPLAIN QUERY PLAN SELECT 1")
      .replace(/OLD\."\w+"/g, "'1'");
    const plan = db
      .query(query)
      .all()
      .map((row) => row.detail);
    expect(plan.join("\n")).toMatch(
      /^SEARCH (\w+ USING .*INDEX _(index|unique):|_labels:\w+ USING PRIMARY KEY)/m,
    );
    expect(plan.join()).not.toMatch(/SCAN (?!json_each|CONSTANT ROW)/);
  }
});

test("+must needs its target and protects it; a plain reference does neither", async () => {
  const Must = model("Must", { id: int("pk"), host: text("fk(host +must)").nullable() });
  const Loose = model("Loose", { id: int("pk"), host: text("fk(HOST)") });
  const db = await store([Host, Must, Loose]);
  await expect(db.insert(Must, { host: "h9" })).rejects.toThrow(
    "Must.host is 'h9', but there is no such Host",
  );
  await db.insert(Must, { host: null });
  await db.insert(Loose, { host: "h1" });
  await db.insert(Host, { id: "h1" });
  await db.update(Must, { id: 1, host: "h1" });
  await expect(db.delete(Host, "h1")).rejects.toThrow(ForeignKeyError);
  await db.delete(Must, 1);
  await db.delete(Host, "h1");
  expect(db.count(Loose)).toBe(1);
});

test("a cascade ends on a cycle, and goes 998 levels deep", async () => {
  const Node = tree("+cascade");
  const db = await store([Node]);
  await db.insertMany(Node, [
    { id: 1, parent: 2 },
    { id: 2, parent: 1 },
  ]);
  const { summary } = record(db, Node);
  await db.delete(Node, 1);
  expect(await summary()).toEqual(["deleted 2", "deleted 1"]);

  await db.insertMany(
    Node,
    items(999).map(({ id }) => ({ id, parent: id - 1 })),
  );
  await expect(db.delete(Node, 1)).rejects.toThrow(LimitError);
  expect(db.count(Node)).toBe(999);
  await db.delete(Node, 2);
  expect(db.count(Node)).toBe(1);
});

test("bulk writes take any iterable when their turn comes, and are all or nothing", async () => {
  const db = await store([Item]);
  const { summary } = record(db, Item);
  function* failing() {
    yield { id: 7 };
    throw new RangeError("mine");
  }
  function* counting() {
    yield { id: db.count(Item) + 1 };
  }
  expect(
    await Promise.all([db.insertMany(Item, new Set(items(2))), db.insertMany(Item, counting())]),
  ).toEqual([2, 1]);
  await expect(db.insertMany(Item, failing())).rejects.toThrow(RangeError);
  await expect(
    db.insertMany(Item, [...items(300, 10), { id: 1 }, ...items(900, 400)]),
  ).rejects.toThrow("The Item with id 1 exists");
  await expect(
    db.upsertMany(Item, [
      { id: 1, n: 5 },
      { id: 8, n: "x" },
    ]),
  ).rejects.toThrow(/Item.n must be.*index 1/);
  await expect(
    db.transaction((tx) => tx.insertMany(Item, (async function* () {})())),
  ).rejects.toThrow(/synchronous iterable/);
  expect(await db.upsertMany(Item, [{ id: 1 }, { id: 2, n: 1 }, { id: 4 }])).toBe(2);
  expect(await summary()).toEqual([
    "created 1",
    "created 2",
    "created 3",
    "updated 2",
    "created 4",
  ]);
});

test("rows of one bulk write may come before the rows that they must refer to", async () => {
  const Node = tree("+must");
  const db = await store([Node]);
  const reversed = items(1200).map(({ id }) => ({ id, parent: id < 1200 ? id + 1 : null }));
  await expect(db.insertMany(Node, reversed.slice(0, -1))).rejects.toThrow(ForeignKeyError);
  await db.transaction((tx) => {
    expect(tx.insertMany(Node, reversed)).toBe(1200);
    expect(() => tx.insert(Node, { parent: 9999 })).toThrow(ForeignKeyError);
  });
  expect(db.count(Node)).toBe(1200);
});

test("updateWhere and deleteWhere keep labels and counters right, and need a predicate", async () => {
  const db = await inventory();
  await db.insertMany(
    VM,
    [1, 2, 3].map((cpu) => ({
      id: `v${cpu}`,
      host: "h1",
      name: `${cpu}`,
      cpu,
      labels: { old: "1" },
    })),
  );
  const { summary } = record(db, VM);
  expect(await db.updateWhere(VM, Gt("cpu", 1), { cpu: 3, name: "ignored" })).toBe(1);
  expect(
    await db.updateWhere(VM, And(Match({ old: "1" }), Eq("cpu", 3)), { labels: { new: "1" } }),
  ).toBe(2);
  expect(db.list(VM, { predicate: Match({ new: "1" }) }).map((vm) => vm.revision)).toEqual([3, 2]);
  await expect(db.deleteWhere(VM)).rejects.toThrow(PredicateError);
  await expect(db.updateWhere(VM, undefined, { cpu: 9 })).rejects.toThrow(PredicateError);
  expect(await db.deleteWhere(VM, Match({ old: "1" }))).toBe(1);
  expect(await summary()).toEqual(["updated v2", "updated v2", "updated v3", "deleted v1"]);
});

test("deleteWhere counts a matching row that a cascade reaches first", async () => {
  const Node = tree("+cascade");
  const db = await store([Node]);
  await db.insertMany(Node, [{ id: 1 }, { id: 2, parent: 1 }]);
  expect(await db.deleteWhere(Node, And())).toBe(2);
});

test("writes that queue together share a commit, and each succeeds or fails alone", async () => {
  const db = await store([Item]);
  const commits = [];
  db.on("commit", (commit) => commits.push(commit));
  const results = await Promise.allSettled([1, 2, 1, 3].map((id) => db.insert(Item, { id })));
  expect(results.map(({ status }) => status === "fulfilled")).toEqual([true, true, false, true]);
  expect(ids(db.list(Item))).toEqual([1, 2, 3]);
  expect(commits.at(-1)).toMatchObject({ position: db.position, labels: [] });

  await Promise.all(items(200, 10).map((row) => db.insert(Item, row)));
  expect(commits.length).toBeLessThan(50);
  expect(commits.reduce((sum, { changes }) => sum + changes, 0)).toBe(203);
});

test("a loop of awaited writes lets timers run", async () => {
  const db = await store([Item]);
  let fired = false;
  setTimeout(() => {
    fired = true;
  });
  for (let round = 0; round < 20_000 && !fired; round++) await db.insert(Item, {});
  expect(fired).toBe(true);
});

test.each(["Old", "New"])("a cascade into a model named %s takes the right rows", async (name) => {
  const Child = model(name, {
    id: int("pk"),
    item: int("fk(Item +cascade)"),
    up: int(`fk(${name} +cascade)`).nullable(),
  });
  const db = await store([Item, Child]);
  await db.insertMany(Item, items(2));
  await db.insertMany(Child, [
    { id: 10, item: 1 },
    { id: 2, item: 2 },
    { id: 3, item: 2, up: 10 },
  ]);
  const { summary } = record(db, Child);
  await db.delete(Item, 1);
  expect(await summary()).toEqual(["deleted 3", "deleted 10"]);
});
