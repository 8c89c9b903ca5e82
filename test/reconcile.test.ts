import {
  ConflictError,
  Eq,
  ForeignKeyError,
  int,
  int64,
  model,
  PredicateError,
  text,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import {
  file,
  Host,
  Item,
  ids,
  inventory,
  items,
  outside,
  record,
  store,
  VM,
} from "./support/harness.js";

const vm = (name, rest = {}) => ({ host: "h1", name, ...rest });

test("reconcile emits exactly the events that are true", async () => {
  const db = await inventory();
  await db.insertMany(VM, [
    vm("p", { disks: [{ a: 1, b: 2 }], labels: { x: "1", y: "2" } }),
    vm("q"),
    vm("r"),
  ]);
  const { summary } = record(db, VM);
  const rows = [
    vm("p", { labels: { y: "2", x: "1" }, disks: [{ b: 2, a: 1 }] }),
    vm("q", { cpu: 2 }),
    vm("s"),
  ];
  expect(await db.reconcile(VM, rows.values())).toEqual({ created: 1, updated: 1, deleted: 1 });
  expect(await db.reconcile(VM, rows)).toEqual({ created: 0, updated: 0, deleted: 0 });
  expect((await summary("name")).sort()).toEqual(["created s", "deleted r", "updated q"]);
});

test("a predicate confines reconcile, and a row outside it or given twice undoes it", async () => {
  const db = await inventory();
  await db.insert(Host, { id: "h2" });
  await db.insertMany(VM, [vm("a"), vm("b", { host: "h2" })]);
  const predicate = Eq("host", "h1");
  await expect(db.reconcile(VM, [vm("c", { host: "h2" })], { predicate })).rejects.toThrow(
    /does not match the predicate/,
  );
  await expect(db.reconcile(VM, [vm("c"), vm("c")], { predicate })).rejects.toThrow(/twice/);
  await expect(db.reconcile(VM, [vm("a"), { id: db.get(VM, vm("a")).id }])).rejects.toThrow(
    ValidationError,
  );
  await expect(db.reconcile(VM, [], { predicate: undefined })).rejects.toThrow(PredicateError);
  expect(await db.reconcile(VM, [], { predicate })).toEqual({ created: 0, updated: 0, deleted: 1 });
  expect(db.list(VM).map(({ name }) => name)).toEqual(["b"]);
});

test("a row may take the natural key of one that goes", async () => {
  const db = await inventory();
  await db.insert(VM, vm("web", { id: "old" }));
  const { summary } = record(db, VM);
  await db.reconcile(VM, [vm("web", { id: "new" })]);
  await expect(db.reconcile(VM, [vm("web", { id: "x" }), vm("web", { id: "y" })])).rejects.toThrow(
    ConflictError,
  );
  expect(await summary()).toEqual(["deleted old", "created new"]);
});

test("unique values may pass along a list, but not go round in a ring", async () => {
  const Seat = model("Seat", { id: int64("pk"), place: int("unique") });
  const db = await store([Seat]);
  const seats = (place) => items(500).map(({ id }) => ({ id: BigInt(id), place: place(id) }));
  await db.insertMany(
    Seat,
    seats((id) => id),
  );
  expect(
    await db.reconcile(
      Seat,
      seats((id) => id + 1),
    ),
  ).toEqual({ created: 0, updated: 500, deleted: 0 });
  await expect(
    db.reconcile(
      Seat,
      seats((id) => 502 - id),
    ),
  ).rejects.toThrow(ConflictError);
  expect(db.list(Seat)).toEqual(seats((id) => id + 1));
});

test("the cascade of a row that goes spares the rows that were given", async () => {
  const Node = model("Node", { id: text("pk"), owner: text("fk(Node +cascade)").nullable() });
  const db = await store([Node]);
  await db.insertMany(Node, [
    { id: "set" },
    ...["kept", "moved", "lost"].map((id) => ({ id, owner: "set" })),
  ]);
  const { summary } = record(db, Node);
  const counts = await db.reconcile(Node, [
    { id: "kept", owner: "set" },
    { id: "moved", owner: "kept" },
  ]);
  expect(counts).toEqual({ created: 0, updated: 1, deleted: 2 });
  expect(await summary()).toEqual(["updated moved", "deleted lost", "deleted set"]);
  await db.delete(Node, "kept");
  expect(db.count(Node)).toBe(0);
});

test("a given row cannot outlive a target that it must have", async () => {
  const Node = model("Node", { id: int("pk"), owner: int("fk(Node +must +cascade)").nullable() });
  const db = await store([Node]);
  await db.reconcile(Node, [{ id: 2, owner: 1 }, { id: 1 }]);
  await expect(db.reconcile(Node, [{ id: 2, owner: 1 }])).rejects.toThrow(ForeignKeyError);
  expect(ids(db.list(Node))).toEqual([1, 2]);
});

test("a failed reconcile leaves its transaction usable, and rows with no key are new", async () => {
  const db = await store([Item]);
  await db.transaction((tx) => {
    tx.insertMany(Item, items(3));
    expect(() => tx.reconcile(Item, [{ id: 1 }, { id: 1 }])).toThrow(ValidationError);
    expect(tx.reconcile(Item, [{ id: 1 }, { n: 5 }])).toEqual({
      created: 1,
      updated: 0,
      deleted: 2,
    });
  });
  expect(ids(db.list(Item))).toEqual([1, 4]);
});

test("a child may move to a parent that takes the old parent's name", async () => {
  const Node = model("Node", {
    id: text("pk"),
    name: text("unique"),
    up: text("fk(Node +must)").nullable(),
  });
  const Pin = model("Pin", { id: int("pk"), node: text("fk(Node +must)") });
  const db = await store([Node, Pin]);
  const under = (id) => [
    { id, name: "root" },
    { id: "c", name: "child", up: id },
  ];
  await db.reconcile(Node, under("p1"));
  expect(await db.reconcile(Node, under("p2"))).toEqual({ created: 1, updated: 1, deleted: 1 });
  await db.insert(Pin, { node: "p2" });
  await expect(db.reconcile(Node, under("p3"))).rejects.toThrow(
    /Pin would refer to a missing Node/,
  );
});

test.each([
  ["a stored field", { n: int("unique") }],
  ["a computed field", { n: int(), half: text("virtual, unique").as("(n / 2) || '-' || (n % 2)") }],
  [
    "a field computed from another",
    { n: int(), a: int("virtual, unique").as("b + 1"), b: int("virtual").as("n * 2") },
  ],
  [
    "a group",
    { n: int(), zone: text("unique(g)").default("z"), a: int("virtual, unique(g)").as("-n") },
  ],
])("shifting the unique values of %s takes a few statements for each row", async (_, fields) => {
  const M = model("M", { id: int("pk"), ...fields });
  const db = await store([M]);
  const rows = (shift) =>
    Array.from({ length: 200 }, (_, at) => (at * 77) % 200).map((id) => ({ id, n: id + shift }));
  await db.insertMany(M, rows(0));
  let statements = 0;
  db.on("statement", () => statements++);
  expect(await db.reconcile(M, rows(1))).toEqual({ created: 0, updated: 200, deleted: 0 });
  expect(statements).toBeLessThan(200 * 30);
  expect(db.list(M).every(({ id, n }) => n === id + 1)).toBe(true);
});

test("with its child first, a reconcile checks those of the user's tables that its deletes can reach", async () => {
  const Node = model("Node", { id: int("pk"), parent: int("fk(Node +must)").nullable() });
  const path = file();
  const db = await store([Node], {}, path);
  await db.insertMany(Node, [{ id: 7 }, { id: 8 }, { id: 9 }]);
  outside(path, (sqlite) =>
    sqlite.exec(`
      PRAGMA foreign_keys = OFF;
      CREATE TABLE far (id INTEGER PRIMARY KEY);
      CREATE TABLE orphans (far REFERENCES far);
      CREATE TABLE notes (id INTEGER PRIMARY KEY, node REFERENCES node ON DELETE CASCADE);
      CREATE TABLE pins (note REFERENCES notes, node REFERENCES Node);
      INSERT INTO orphans VALUES (1);
      INSERT INTO notes VALUES (1, 7);
      INSERT INTO pins VALUES (1, NULL), (NULL, 8)`),
  );
  const keeping = (...kept) =>
    db.reconcile(Node, [{ id: 1, parent: 2 }, { id: 2 }, ...kept.map((id) => ({ id }))]);
  await expect(keeping(7, 9)).rejects.toThrow("pins would refer to a missing Node");
  await expect(keeping(8, 9)).rejects.toThrow("pins would refer to a missing notes");
  expect(await keeping(7, 8)).toEqual({ created: 2, updated: 0, deleted: 1 });

  await db.reconcile(Node, [{ id: 7 }, { id: 8 }, { id: 9 }]);
  outside(path, (sqlite) =>
    sqlite.exec(`
      INSERT INTO far VALUES (1);
      CREATE TRIGGER sweep AFTER DELETE ON Node BEGIN DELETE FROM far; END`),
  );
  await expect(keeping(7, 8)).rejects.toThrow("orphans would refer to a missing far");
});
