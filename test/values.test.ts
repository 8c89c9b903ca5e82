import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import {
  bytes,
  date,
  Eq,
  int,
  json,
  LimitError,
  labels,
  Match,
  model,
  real,
  text,
  ValidationError,
} from "modelwatch";
import { expect, test } from "vitest";
import { fields, values } from "./support/arbitraries.js";
import { file, record, runs, store } from "./support/harness.js";

const holder = (field) => model("Holder", { id: int("pk"), v: field });

test.each(Object.keys(fields))(
  "any %s comes back the same from every read, or is refused",
  async (type) => {
    const M = holder(type === "labels" ? labels() : fields[type]().nullable());
    const db = await store([M]);
    const anything = fc.anything({
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withSparseArray: true,
      withBoxedValues: true,
    });
    // -0 is stored as the 0 that it equals.
    const plainZero = (value) => !/-0\b/.test(fc.stringify(value));
    const given = fc.oneof(
      values[type].map((v) => ({ v, valid: true })),
      anything.filter((v) => v !== undefined && plainZero(v)).map((v) => ({ v, valid: false })),
    );
    await fc.assert(
      fc.asyncProperty(given, async ({ v, valid }) => {
        const live = record(db, M);
        const row = await db.insert(M, { id: 1, v }).catch((error) => error);
        if (row instanceof Error) {
          expect(valid).toBe(false);
          expect(row).toBeInstanceOf(ValidationError);
          return live.watch.end();
        }
        const snapshot = record(db, M, {});
        const seen = [row, db.get(M, 1), ...db.list(M), ...db.find(M), ...db.page(M).items];
        seen.push(db.query("select * from Holder").as(M).one());
        await db.delete(M, 1);
        for (const { all, watch } of [live, snapshot]) {
          seen.push(...(await all()).map((event) => event.model));
          watch.end();
        }
        expect(seen).toEqual(Array(10).fill({ id: 1, v }));
      }),
      runs(200),
    );
  },
);

test.each(Object.keys(fields))(
  "any %s serves as a default, for raw inserts and after reopening",
  async (type) => {
    await fc.assert(
      fc.asyncProperty(values[type], async (v) => {
        const path = file();
        await (await store([holder(fields[type]().default(v))], {}, path)).close();
        const db = await store(undefined, {}, path);
        await db.insert(db.models.Holder, { id: 1 });
        await db.execute("insert into Holder (id) values (2)");
        expect(db.list(db.models.Holder).map((row) => row.v)).toEqual([v, v]);
        await db.close();
      }),
      runs(6),
    );
  },
);

const cycle = { a: [] };
cycle.a.push(cycle);

test.each([
  [text(), "\ud800", /Holder.v must be a string without lone surrogates, not '\\ud800'/i],
  [text(), null, /Only .nullable\(\) fields take null/],
  [int(), 1.5, /Holder.v must be a safe integer, not 1.5/],
  [int(), 2 ** 53, /safe integer/],
  [real(), Number.NaN, /finite number, not NaN/],
  [date(), new Date(Number.NaN), /valid Date/],
  [json(), { a: [new Map()] }, /Holder.v\['a'\]\[0\] is Map/],
  [json(), { at: new Date(0) }, /lose or garble/],
  [json(), ["\ud83d"], /well-formed strings/],
  [json(), [undefined], /lose or garble/],
  [json(), cycle, /holds a cycle/],
  [labels(), { a: 1 }, /has the label 'a': 1/],
])("a wrong value is refused with the model, field and value (%#)", async (field, v, message) => {
  const M = holder(field);
  const db = await store([M]);
  await expect(db.insert(M, { v })).rejects.toThrow(ValidationError);
  await expect(db.insert(M, { v })).rejects.toThrow(message);
  expect(db.count(M)).toBe(0);
});

test.each([
  [int(), "9007199254740992"],
  [fields.bool(), "2"],
  [real(), "9e999"],
  [date(), "9e15"],
  [text(), "null"],
  [json(), "'{oops'"],
  [json(), "'null'"],
  [json(), "'{}' || char(0) || 'x'"],
  [labels(), `'{"a":"1","a":"2"}'`],
  [labels(), "'[]'"],
  [labels(), `'{"a":1}'`],
])("raw SQL cannot store what a read could not give back (%#)", async (field, value) => {
  const db = await store([holder(field)]);
  await expect(db.execute(`insert into Holder values (1, ${value})`)).rejects.toThrow(
    ValidationError,
  );
});

test("text that a JSON function made stays text in events", async () => {
  const M = holder(text());
  const db = await store([M]);
  const { all } = record(db, M);
  await db.execute("insert into Holder values (1, json_object('a', 1))");
  await db.execute("update Holder set v = json_array(2)");
  const [created, updated] = await all();
  expect([created.model.v, updated.updated.v]).toEqual(['{"a":1}', "[2]"]);
});

test("-0 is stored as 0, and a Buffer comes back as a Uint8Array", async () => {
  const M = model("M", { id: int("pk"), r: real(), b: bytes() });
  const db = await store([M]);
  const expected = { id: 0, r: 0, b: Uint8Array.of(1) };
  expect(await db.insert(M, { id: -0, r: -0, b: Buffer.of(1) })).toStrictEqual(expected);
  expect(db.list(M, { predicate: Eq("r", -0) })).toStrictEqual([expected]);
});

test("__proto__ and constructor are ordinary label and JSON keys", async () => {
  const M = model("M", { id: int("pk"), data: json(), labels: labels() });
  const db = await store([M]);
  const odd = JSON.parse('{"__proto__":"a","constructor":"b"}');
  const { summary } = record(db, M, { predicate: Match(odd) });
  await db.insertMany(M, [
    { id: 1, data: odd, labels: odd },
    { id: 2, data: {} },
  ]);
  const [row, ...others] = db.list(M, { predicate: Match(odd) });
  expect([Object.entries(row.data), Object.entries(row.labels), others]).toEqual([
    Object.entries(odd),
    Object.entries(odd),
    [],
  ]);
  expect(await summary()).toEqual(["created 1"]);
});

test("a 10 MB JSON value, 1,000 labels and JSON 500 levels deep simply work", async () => {
  const M = model("M", { id: int("pk"), data: json(), labels: labels() });
  const db = await store([M]);
  const { all } = record(db, M);
  const many = Object.fromEntries(Array.from({ length: 1000 }, (_, n) => [`k${n}`, `v${n}`]));
  const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));
  await db.insert(M, { id: 1, data: ["x".repeat(10_000_000)], labels: many });
  await db.update(M, { id: 1, data: nested(500) });
  expect(db.list(M, { predicate: Match(many) })).toEqual([
    { id: 1, data: nested(500), labels: many },
  ]);
  expect((await all())[1].model.data[0]).toHaveLength(10_000_000);

  await expect(db.insert(M, { data: nested(501) })).rejects.toThrow(LimitError);
  await expect(db.insert(M, { data: "x".repeat(33 * 2 ** 20) })).rejects.toThrow(LimitError);
});

test("a model may have 1,000 fields and no more", async () => {
  const wide = (count) =>
    model("Wide", {
      id: int("pk"),
      ...Object.fromEntries(
        Array.from({ length: count - 1 }, (_, n) => [`f${n}`, (n % 2 ? int() : json()).default(n)]),
      ),
    });
  expect(() => wide(1001)).toThrow(LimitError);
  const Wide = wide(1000);
  const db = await store([Wide]);
  const { all } = record(db, Wide);
  const before = await db.insert(Wide, {});
  const after = await db.update(Wide, { id: 1, f998: -1, f997: -2 });
  expect(after).toEqual({ ...before, f998: -1, f997: -2 });
  expect(db.list(Wide)).toEqual([after]);
  expect((await all())[1]).toMatchObject({ model: before, updated: after });
});

test("a document is a change exactly where its value is another, however its text was stored", async () => {
  const M = model("M", { id: int("pk"), data: json() });
  const db = await store([M]);
  const scalar = fc.constantFrom(
    "a",
    "b",
    "a:",
    'a"',
    "\\",
    "é",
    "",
    0,
    1,
    10,
    1.5,
    -1,
    true,
    false,
    null,
  );
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 2 },
      scalar,
      fc.array(tie("value"), { maxLength: 2 }),
      fc.dictionary(fc.constantFrom("a", "b", "ab", 'a"'), tie("value"), {
        maxKeys: 3,
        noNullPrototype: true,
      }),
    ),
  }));
  const spellings = [
    (it) => JSON.stringify(it),
    (it) => JSON.stringify(it, null, 1).replaceAll('":', '" :'),
    (it) =>
      JSON.stringify(it)
        .replace(/\b10\b/g, "1e1")
        .replaceAll("1.5", "1.50")
        .replaceAll("é", "\\u00e9"),
    (it) =>
      JSON.stringify(it, (_, part) =>
        part?.constructor === Object ? Object.fromEntries(Object.entries(part).reverse()) : part,
      ),
  ];
  const outcomes = new Set();
  await db.transaction((tx) =>
    fc.assert(
      fc.property(
        value,
        value,
        fc.option(value, { freq: 2, nil: undefined }),
        fc.constantFrom(...spellings),
        (first, old, other, spell) => {
          const data = [first, other === undefined ? old : other];
          tx.execute("replace into M values (1, ?)", [spell([first, old])]);
          const changed = tx.upsertMany(M, [{ id: 1, data }]);
          expect(changed).toBe(Number(!isDeepStrictEqual(data, [first, old])));
          outcomes.add(changed);
        },
      ),
      runs(3000),
    ),
  );
  expect(outcomes.size).toBe(2);
});
