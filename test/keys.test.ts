// A row that is found by its primary key, and given with another natural key.
import {
  bool,
  ConflictError,
  date,
  Eq,
  ForeignKeyError,
  int,
  int64,
  model,
  text,
  ValidationError,
} from "modelwatch";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Disk, Host, ids, inventory, record, store, VM } from "./support/harness.js";

const web = { id: "u", host: "h1", name: "web" };

async function twoHosts() {
  const db = await inventory();
  await db.insert(Host, { id: "h2" });
  return db;
}

describe.each([
  ["upsert", (db, M, row) => db.upsert(M, row)],
  ["upsertMany", (db, M, row) => db.upsertMany(M, [row])],
  ["reconcile", (db, M, row) => db.reconcile(M, [row])],
])("%s", (_, put) => {
  test("moves the row with its children, out of reach of its old parent's cascade", async () => {
    const db = await twoHosts();
    await db.insert(VM, web);
    await db.insert(Disk, { id: "d", vm: "u" });
    const { all } = record(db, [VM, Disk]);
    await put(db, VM, { ...web, host: "h2" });
    await db.delete(Host, "h1");
    expect(await all()).toMatchObject([
      { action: "updated", model: web, updated: { ...web, host: "h2", revision: 2 } },
    ]);
    expect(db.get(VM, { host: "h2", name: "web" }).id).toBe("u");
    await expect(put(db, VM, { ...web, host: "h3" })).rejects.toThrow(ForeignKeyError);
  });

  test.each([
    ["text", text, "a", "b"],
    ["int", int, 1, 2],
    ["int64", int64, 2n ** 62n, 2n ** 62n + 1n],
    ["bool", bool, true, false],
    ["date", date, new Date(1), new Date(2)],
  ])(
    "changes a %s key, unless the primary key was generated from it",
    async (_, type, from, to) => {
      const M = model("M", { id: text("pk"), part: type("key") });
      const db = await store([M]);
      const generated = await db.insert(M, { part: from });
      const { position } = db;
      await put(db, M, generated);
      await expect(put(db, M, { ...generated, part: to })).rejects.toThrow(ValidationError);
      expect(db.position).toBe(position);

      await db.delete(M, generated);
      await db.insert(M, { id: "given", part: from });
      await put(db, M, { id: "given", part: to });
      expect(db.list(M)).toEqual([{ id: "given", part: to }]);
    },
  );

  test("keeps a part that is absent, though it has a default, and one that is const", async () => {
    const M = model("M", {
      id: int("pk"),
      space: text("key").default("default"),
      born: text("key, const"),
      name: text("key"),
    });
    const db = await store([M]);
    await db.insert(M, { id: 1, space: "own", born: "a", name: "old" });
    await put(db, M, { id: 1, born: "b", name: "new" });
    expect(db.list(M)).toEqual([{ id: 1, space: "own", born: "a", name: "new" }]);
  });

  test("cannot change a field that pk(…) names", async () => {
    const M = model("M", { id: text("pk(a;b)"), a: int(), b: text() });
    const db = await store([M]);
    const row = await db.insert(M, { a: 1, b: "x" });
    await expect(put(db, M, { ...row, b: "y" })).rejects.toThrow(ValidationError);
    expect(db.list(M)).toEqual([row]);
  });
});

test("an upsert cannot take another row's natural key, and reconcile can where that row goes or moves", async () => {
  const db = await twoHosts();
  await db.insertMany(VM, [web, { ...web, id: "v", name: "db" }, { ...web, id: "w", name: "old" }]);
  await expect(db.upsert(VM, { ...web, name: "db" })).rejects.toThrow(ConflictError);
  const shifted = [
    { ...web, name: "db" },
    { ...web, id: "v", name: "old" },
  ];
  expect(await db.reconcile(VM, shifted)).toEqual({ created: 0, updated: 2, deleted: 1 });
  expect(db.list(VM)).toMatchObject(shifted);
});

test("a reconcile of one parent's rows takes in a row that has moved there", async () => {
  const db = await twoHosts();
  await db.insert(VM, web);
  await db.reconcile(VM, [{ ...web, host: "h2" }], { predicate: Eq("host", "h2") });
  await db.reconcile(VM, [], { predicate: Eq("host", "h1") });
  expect(ids(db.list(VM))).toEqual(["u"]);
});

test.each([
  ["update", (db, changes) => db.update(VM, { id: "u", ...changes })],
  ["updateWhere", (db, changes) => db.updateWhere(VM, Eq("id", "u"), changes)],
])(
  "%s ignores a changed natural key, with one warning that names the remedy",
  async (_, update) => {
    const warnings = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    onTestFinished(() => warnings.mockRestore());
    const db = await twoHosts();
    await db.update(VM, await db.insert(VM, web));
    expect(warnings).not.toHaveBeenCalled();
    for (const cpu of [2, 3]) await update(db, { host: "h2", cpu });
    expect(db.get(VM, "u")).toMatchObject({ host: "h1", cpu: 3 });
    expect(warnings.mock.calls).toEqual([
      [expect.stringMatching(/VM\.host.*upsert/), "ModelwatchWarning"],
    ]);
  },
);
