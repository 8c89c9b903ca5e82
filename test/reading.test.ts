import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import {
  BusyError,
  ClosedError,
  DefinitionError,
  Eq,
  Gt,
  int,
  model,
  NotFoundError,
  text,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import { fields, values } from "./support/arbitraries.js";
import {
  Host,
  Item,
  ids,
  inventory,
  items,
  latch,
  plans,
  runs,
  store,
  VM,
} from "./support/harness.js";

test("a row is found by primary key, natural key or itself, each on an index", async () => {
  const db = await inventory();
  const vm = await db.insert(VM, { host: "h1", name: "web", disks: [1] });
  const found = await plans(db, () => {
    for (const key of [vm.id, { id: vm.id }, { host: "h1", name: "web" }, vm])
      expect(db.get(VM, key)).toEqual(vm);
  });
  expect(found).toHaveLength(4);
  for (const plan of found) expect(plan).toMatch(/^SEARCH VM USING INDEX/);
  expect(db.get(VM, "nope")).toBeUndefined();
  expect(() => db.getOrThrow(VM, "nope")).toThrow(NotFoundError);
  expect(() => db.getOrThrow(VM, { host: "h1", name: "x" })).toThrow(
    "no VM with host 'h1' and name 'x'",
  );
});

test.each([
  [undefined],
  [null],
  [5],
  [{}],
  [{ id: undefined }],
  [{ host: "h1" }],
  [{ id: "x", nmae: "y" }],
])("%j is no key: nothing is read or deleted", async (key) => {
  const db = await inventory();
  await db.insert(VM, { host: "h1", name: "web" });
  expect(() => db.get(VM, key)).toThrow(ValidationError);
  await expect(db.delete(VM, key)).rejects.toThrow(ValidationError);
  expect(db.count(VM)).toBe(1);
});

test("list sorts, breaks ties by primary key, and pages by rows", async () => {
  const db = await store([Item]);
  await db.insertMany(
    Item,
    [5, 3, 1, 4, 2].map((id) => ({ id, n: id % 2 })),
  );
  expect(ids(db.list(Item))).toEqual([1, 2, 3, 4, 5]);
  expect(ids(db.list(Item, { sort: ["-n"] }))).toEqual([1, 3, 5, 2, 4]);
  expect(ids(db.list(Item, { sort: ["n", "-id"], page: { offset: 1, limit: 2 } }))).toEqual([2, 5]);
  expect(ids(db.list(Item, { page: { offset: 3 } }))).toEqual([4, 5]);
  expect(db.list(Item, { page: { limit: 0 } })).toEqual([]);
  expect(db.count(Item, Gt("id", 3))).toBe(2);
});

test("list gives the same rows, long or short, each time", async () => {
  const db = await store([Item]);
  await db.insertMany(Item, [{ note: "x".repeat(5000) }, { note: "y" }]);
  for (const id of [1, 1, 2, 2, 1])
    expect(db.list(Item, { predicate: Eq("id", id) })).toEqual([db.get(Item, id)]);
});

test("fields above the detail level are absent", async () => {
  const M = model(
    "M",
    { id: int("pk"), k: text("key"), a: text("d0"), b: text(), c: text("d9") },
    { defaultDetail: 2 },
  );
  const db = await store([M]);
  await db.insert(M, { k: "", a: "", b: "", c: "" });
  const keys = (detail) =>
    [db.list(M, { detail })[0], ...db.find(M, { detail }), db.page(M, { detail }).items[0]].map(
      (row) => Object.keys(row).join(""),
    );
  expect([undefined, 1, 2, 9].map(keys)).toEqual(
    ["idka", "idka", "idkab", "idkabc"].map((it) => [it, it, it]),
  );
});

test.each([
  [{ where: Eq("n", 1) }, /no option 'where'/],
  [Eq("n", 1), /Wrap the predicate/],
  [{ sort: "n" }, /array of strings/],
  [{ sort: ["size"] }, /no stored field 'size'/],
  [{ sort: ["labels"] }, /has no order/],
  [{ detail: 10 }, /from 0 to 9/],
  [{ page: { limit: -1 } }, /page.limit/],
  [{ page: { size: 1 } }, /no option 'size'/],
])("bad list options are refused (%#)", async (options, message) => {
  const db = await store([Item]);
  expect(() => db.list(Item, options)).toThrow(ValidationError);
  expect(() => db.find(Item, options)).toThrow(message);
});

test("a model must be the store's, or mean the same", async () => {
  const db = await store([Host]);
  expect(db.count(model("Host", { name: text(" index ").default(""), id: text("pk") }))).toBe(0);
  expect(() => db.count(model("Host", { id: text("pk") }))).toThrow(/differs/);
  expect(() => db.count(Item)).toThrow(/is not in the store/);
  expect(() => db.count("Host")).toThrow(DefinitionError);
});

test.each([40, 5000])("find visits each of %i rows once while they are written", async (count) => {
  const db = await store([Item]);
  await db.insertMany(
    Item,
    items(count).map(({ id }) => ({ id, n: id, note: "x".repeat(200) })),
  );
  const move = (row) => ({ id: row.id, n: row.n + count });
  const visited = [];
  for (const row of db.find(Item, { sort: ["n"] })) visited.push(await db.update(Item, move(row)));
  await db.transaction((tx) => {
    for (const row of tx.find(Item, { sort: ["n"] })) visited.push(tx.update(Item, move(row)));
  });
  expect(visited.map((row) => row.n)).toEqual(ids(items(2 * count, count + 1)));
});

test("find has the rows of the call, outlives its transaction, and can be looped again", async () => {
  const db = await store([Item]);
  const tx = await db.begin();
  tx.insertMany(Item, items(9000));
  const found = tx.find(Item);
  tx.end();
  expect([...found]).toHaveLength(9000);

  const empty = db.find(Item);
  await db.insert(Item, {});
  expect([[...empty].length, [...empty].length]).toEqual([0, 1]);
});

test("abandoned finds hold no session", async () => {
  const db = await store([Item], { readers: 1, timeout: 500 });
  await db.insertMany(Item, items(9000));
  for (let round = 0; round < 15; round++) db.find(Item)[Symbol.iterator]().next();
  await db.deleteWhere(Item, Gt("id", 1));
  expect(await db.read((view) => view.count(Item))).toBe(1);
});

test("a read view sees the moment of the call, across awaits, and ends with its callback", async () => {
  const db = await store([Item]);
  await db.insert(Item, {});
  const view = await db.read(async (view) => {
    await db.insert(Item, {});
    expect([
      view.count(Item),
      view.get(Item, 2),
      view.query("select id from Item").pluck().all(),
    ]).toEqual([1, undefined, [1]]);
    expect([db.count(Item), view.insert]).toEqual([2, undefined]);
    return view;
  });
  expect(() => view.count(Item)).toThrow(ClosedError);
});

test("views wait for a reader, and plain reads never do", async () => {
  const db = await store([Item], { readers: 1, timeout: 200 });
  const hold = latch();
  const first = db.read(() => hold);
  await db.transaction(() => expect(db.count(Item)).toBe(0));
  await expect(db.read(() => {})).rejects.toThrow(BusyError);
  const second = db.read((view) => view.count(Item));
  await setImmediate();
  hold.release("done");
  expect([await first, await second]).toEqual(["done", 0]);
});

test("more statements than the cache holds all run", async () => {
  const db = await store([Item]);
  for (let n = 0; n < 1200; n++)
    expect(
      db
        .query(`select ${n % 600}`)
        .pluck()
        .one(),
    ).toBe(n % 600);
});

test("pages over any sort skip and repeat no unchanged row while others are written", async () => {
  const types = ["text", "int", "int64", "real", "bool", "date", "bytes"];
  const M = model("M", {
    id: int("pk"),
    ...Object.fromEntries(types.map((type) => [type, fields[type]("d1").nullable()])),
  });
  const few = (type) =>
    fc.constantFrom(null, ...fc.sample(values[type], { ...runs(1), numRuns: 3 }));
  const row = fc.record(Object.fromEntries(types.map((type) => [type, few(type)])));
  const sort = fc.array(
    fc.constantFrom(...["id", ...types].flatMap((name) => [name, `-${name}`])),
    { maxLength: 4 },
  );
  const db = await store([M]);
  await fc.assert(
    fc.asyncProperty(
      fc.array(row, { maxLength: 25, size: "max" }),
      sort,
      fc.integer({ min: 1, max: 5 }),
      fc.infiniteStream(row),
      async (rows, sort, limit, others) => {
        await db.reconcile(
          M,
          rows.map((it, id) => ({ ...it, id })),
        );
        const expected = db.list(M, { sort });
        const seen = [];
        let after;
        let written = 0;
        do {
          const page = db.page(M, { sort, limit, after });
          expect(page.items.length === limit || page.next === undefined).toBe(true);
          seen.push(...page.items.filter(({ id }) => id < 100));
          after = page.next;
          if (written++ < 10)
            await db.upsert(M, { ...others.next().value, id: 100 + (written % 3) });
        } while (after);
        expect(seen).toEqual(expected);
      },
    ),
    runs(150),
  );
});

test("the last full page has no next, and a foreign or damaged cursor is refused", async () => {
  const db = await store([Item]);
  await db.insertMany(Item, items(5));
  const options = { predicate: Gt("id", 1), sort: ["n"], limit: 2 };
  const { next } = db.page(Item, options);
  expect(db.page(Item, { ...options, after: next })).toMatchObject({
    items: [{ id: 4 }, { id: 5 }],
    next: undefined,
  });
  expect(() => db.page(Item, { sort: ["-n"], after: next })).toThrow(/another model or sort/);
  for (const after of [`x${next}`, next.slice(0, -1), "", null, 7]) {
    expect(() => db.page(Item, { ...options, after })).toThrow(ValidationError);
  }
});
