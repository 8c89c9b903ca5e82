import fc from "fast-check";
import {
  And,
  Eq,
  Field,
  Gt,
  Gte,
  Has,
  In,
  int,
  json,
  Like,
  LimitError,
  Lt,
  Lte,
  labels,
  Match,
  model,
  Neq,
  Not,
  Or,
  PredicateError,
  Selector,
  StartsWith,
  text,
} from "modelwatch";
import { expect, test } from "vitest";
import { fields, shortText, values } from "./support/arbitraries.js";
import { Host, Item, ids, items, plans, record, runs, store } from "./support/harness.js";

const Person = model("Person", {
  id: int("pk"),
  first: text("index"),
  age: int().nullable(),
  limit: int().default(30),
  pets: json().default([]),
  labels: labels(),
});

async function people() {
  const db = await store([Person, Host]);
  await db.insertMany(Person, [
    {
      first: "Elmer",
      age: 55,
      pets: ["duck", { name: "rabbit", age: 2 }],
      labels: { a: "1", b: "2" },
    },
    { first: "el%", age: 20, pets: { duck: "duck" }, labels: { a: "1" } },
    { first: "😀", age: null, pets: [1] },
  ]);
  return db;
}

test.each([
  ["grouping is kept", And(Or(Eq("first", "Elmer"), Eq("first", "zz")), Eq("age", 1000)), []],
  ["Eq finds nulls", Eq("age", null), [3]],
  ["Neq includes nulls", Neq("age", 55), [2, 3]],
  ["Not includes nulls", Not(Gt("age", 20)), [2, 3]],
  ["bounds are inclusive", And(Gte("age", 20), Lte("age", 55)), [1, 2]],
  ["a threshold may be a fraction", Lt("age", 20.5), [2]],
  ["fields compare", Gt("age", Field("limit")), [1]],
  ["text goes by code point", Gt("first", "\uffff"), [3]],
  ["In takes null and any iterable", In("age", new Set([20, null])), [2, 3]],
  ["an empty In matches none", In("age", []), []],
  ["And() matches all", And(), [1, 2, 3]],
  ["Or() matches none", Or(), []],
  ["Match({}) matches all", Match({}), [1, 2, 3]],
  ["Match needs every label", Match({ a: "1", b: "2" }), [1]],
  ["Like has wildcards and ignores ASCII case", Like("first", "e_%"), [1, 2]],
  ["StartsWith is literal", StartsWith("first", "el%"), [2]],
  ["Has looks in arrays only", Has("pets", "duck"), [1]],
  ["Has compares deeply", Has("pets", { age: 2, name: "rabbit" }), [1]],
  ["Has tells types apart", Or(Has("pets", true), Has("pets", "1")), []],
  ["values stay values", Eq("first", "' OR 1=1 --"), []],
])("%s", async (_, predicate, expected) => {
  expect(ids((await people()).list(Person, { predicate }))).toEqual(expected);
});

test.each([
  [() => Eq("age", undefined), /is undefined/],
  [() => In("age", [1, undefined]), /is undefined/],
  [() => In("first", "abc"), /needs a list/],
  [() => And(Eq("age", 1), undefined), /undefined is not a predicate/],
  [() => Match({ a: undefined }), /'a': undefined/],
  [() => Has("pets", undefined), /undefined/],
  [() => Eq("agee", 1), /no stored field 'agee'. Its fields are: id, first/],
  [() => Eq("age", "1"), /Person.age must be a safe integer, not '1'/],
  [() => Gt("age", null), /not null/],
  [() => Eq("pets", []), /compares with null alone/],
  [() => Like("age", "1"), /need a text field/],
  [() => Eq("age", Field("first")), /cannot be compared/],
  [() => ({ age: 1 }), /is not a predicate/],
  [() => null, /is not a predicate/],
])("a bad predicate is refused, and deletes nothing (%#)", async (make, message) => {
  const db = await people();
  const attempt = async () => db.deleteWhere(Person, make());
  await expect(attempt()).rejects.toThrow(PredicateError);
  await expect(attempt()).rejects.toThrow(message);
  expect(db.count(Person)).toBe(3);
});

test("Like takes U+FFFD, U+FFFE and U+FFFF for one character, whichever SQLite runs it", async () => {
  const db = await store([Item]);
  const since = db.position;
  await db.insertMany(
    Item,
    ["a\ufffd", "\ufffe", "\uffffb", "c", null].map((note) => ({ note })),
  );
  const predicate = Like("note", "%\uffff%");
  expect(ids(db.list(Item, { predicate }))).toEqual([1, 2, 3]);
  expect(await record(db, Item, { since, predicate }).all()).toHaveLength(3);
});

test("labels cannot be matched on a model that has none", async () => {
  const db = await people();
  expect(() => db.count(Host, Match({ a: "1" }))).toThrow(/Host has no labels/);
});

test("a predicate does not change with the values that it was made from", async () => {
  const wanted = [1];
  const predicate = In("id", wanted);
  wanted.push(2);
  expect((await people()).count(Person, predicate)).toBe(1);
  expect(Object.isFrozen(predicate)).toBe(true);
});

test("long lists and wide or deep predicates work up to their limits", async () => {
  const db = await store([Item]);
  await db.insertMany(
    Item,
    items(100).map(({ id }) => ({ id, labels: { n: `${id}` } })),
  );
  const even = Array.from({ length: 40_000 }, (_, n) => 2 * n);
  expect(db.count(Item, In("id", even))).toBe(50);
  const terms = even.slice(0, 5000).map((id) => Eq("id", id));
  expect(
    db.count(
      Item,
      terms.reduce((all, term) => Or(all, term)),
    ),
  ).toBe(50);
  expect(db.count(Item, Or(...even.slice(0, 2000).map((n) => Match({ n: `${n}` }))))).toBe(50);
  expect(() => Or(...terms, ...terms, Eq("id", 1))).toThrow(LimitError);

  let deep = Match({ n: "1" });
  for (let level = 0; level < 49; level++) deep = And(Or(deep, Eq("n", -1)), Gt("id", 0));
  expect(db.count(Item, deep)).toBe(1);
  expect(() => Not(Or(deep, deep))).toThrow(LimitError);
  expect(() => Like("note", "%".repeat(50_001))).toThrow(LimitError);
});

test("Match starts from the index of the rarer label, whichever comes first", async () => {
  const db = await store([Item]);
  await db.insertMany(
    Item,
    items(3000).map(({ id }) => ({ id, labels: { common: "x", rare: `${id % 500}` } })),
  );
  for (const wanted of [
    { common: "x", rare: "7" },
    { rare: "7", common: "x" },
  ]) {
    let last;
    db.on("statement", (statement) => {
      last = statement;
    });
    const plan = (
      await plans(db, () => expect(db.list(Item, { predicate: Match(wanted) })).toHaveLength(6))
    ).at(-1);
    expect(plan).toMatch(/SEARCH _labels:Item USING PRIMARY KEY \(name=\? AND value=\?\)/);
    expect(plan).not.toMatch(/SCAN (Item|_labels)/);
    db.count(Item, Match(wanted));
    const before = last.sql.slice(0, last.sql.indexOf("IN (SELECT owner"));
    expect(last.params[before.split("?").length - 1]).toBe("rare");
  }
  expect(ids(db.list(Item, { predicate: Match({ common: "x" }), page: { limit: 2 } }))).toEqual([
    1, 2,
  ]);
  const [plan] = await plans(db, () => db.count(Item, Selector("rare in (1,2),!other")));
  expect(plan).not.toMatch(/SCAN Item/);
});

test("SQL and the in-memory test agree on every row", async () => {
  const scalars = ["text", "int", "int64", "real", "bool", "date", "bytes"];
  const names = [...scalars, ...scalars.map((type) => `${type}2`)];
  const typeOf = (name) => name.replace(/2$/, "");
  const All = model("All", {
    id: int("pk"),
    ...Object.fromEntries(
      names.map((name) => [
        name,
        fields[typeOf(name)](name === typeOf(name) ? "index" : "").nullable(),
      ]),
    ),
    json: json().nullable(),
    labels: labels(),
  });
  const labelValue = fc.constantFrom(
    "",
    "a",
    "1",
    "07",
    "12",
    "-3",
    "+4",
    "1.5",
    "9223372036854775808",
  );
  const row = fc.record({
    ...Object.fromEntries(
      [...names, "json"].map((name) => [name, fc.option(values[typeOf(name)], { freq: 5 })]),
    ),
    labels: fc.dictionary(fc.constantFrom("a", "b", "constructor"), labelValue),
  });
  const rows = fc.sample(row, { ...runs(1), numRuns: 60 });
  const db = await store([All]);
  const before = db.position;
  await db.insertMany(All, rows);

  const stored = (name) =>
    fc.constantFrom(...rows.map((it) => it[name]).filter((it) => it !== null));
  const value = (name) => fc.oneof(stored(name), values[typeOf(name)]);
  const comparer = fc.constantFrom(Eq, Neq, Gt, Gte, Lt, Lte);
  const numbers = fc.constantFrom("int", "int64", "real");
  const key = fc.constantFrom("a", "b", "constructor");
  const leaf = fc.oneof(
    ...names.map((name) =>
      fc.tuple(comparer, value(name)).map(([compare, it]) => compare(name, it)),
    ),
    ...scalars.map((name) =>
      fc.array(fc.option(value(name)), { maxLength: 4 }).map((list) => In(name, list)),
    ),
    fc.constantFrom(...names, "json").map((name) => Eq(name, null)),
    fc
      .tuple(comparer, fc.constantFrom(...scalars))
      .map(([compare, name]) => compare(name, Field(`${name}2`))),
    fc.tuple(comparer, numbers, numbers).map(([compare, a, b]) => compare(a, Field(b))),
    {
      weight: 5,
      arbitrary: fc
        .tuple(
          fc.constantFrom(Like, StartsWith),
          fc.oneof(
            shortText,
            shortText.map((it) => `%${it}%`),
          ),
        )
        .map(([search, it]) => search("text", it)),
    },
    fc.oneof(shortText, fc.nat(2), fc.constant(null)).map((member) => Has("json", member)),
    fc.dictionary(key, labelValue).map(Match),
    {
      weight: 3,
      arbitrary: fc
        .tuple(key, fc.constantFrom("", "!=a", ">3", "<8", " in (a,1,)", " notin (07,12)"))
        .map((it) => Selector(it.join(""))),
    },
  );
  const { predicate } = fc.letrec((tie) => ({
    predicate: fc.oneof(
      { maxDepth: 3 },
      { weight: 3, arbitrary: leaf },
      tie("predicate").map(Not),
      fc
        .tuple(fc.constantFrom(And, Or), fc.array(tie("predicate"), { maxLength: 3 }))
        .map(([join, terms]) => join(...terms)),
    ),
  }));

  await fc.assert(
    fc.asyncProperty(predicate, async (predicate) => {
      // A resumed watch filters in memory; list filters in SQL.
      const { all, watch } = record(db, All, { since: before, predicate });
      const found = ids(db.list(All, { predicate }));
      expect((await all()).map((event) => event.model.id)).toEqual(found);
      expect(db.count(All, Not(predicate))).toBe(rows.length - found.length);
      watch.end();
    }),
    runs(1500),
  );
});
