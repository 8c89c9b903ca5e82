import fc from "fast-check";
import { LimitError, PredicateError, Selector } from "modelwatch";
import { expect, test } from "vitest";
import { Item, ids, record, runs, store } from "./support/harness.js";

async function labelled() {
  const db = await store([Item]);
  const before = db.position;
  const sets = [
    { app: "web", n: "10" },
    { app: "db", n: "9", "k8s.io/in": "in" },
    { app: "", n: "x" },
    {},
  ];
  await db.insertMany(
    Item,
    sets.map((labels) => ({ labels })),
  );
  return { db, before };
}

test.each([
  ["", [1, 2, 3, 4]],
  ["app=web", [1]],
  [" app == web ", [1]],
  ["app!=web", [2, 3, 4]],
  ["app=", [3]],
  ["app!=,n", [1, 2]],
  ["app", [1, 2, 3]],
  ["!app", [4]],
  ["app in (web, db)", [1, 2]],
  ["app in ()", [3]],
  ["app in (web,)", [1, 3]],
  ["app notin (web,db)", [3, 4]],
  ["n>9", [1]],
  ["n<10", [2]],
  ["k8s.io/in in (in)", [2]],
  ["app,n>1,app!=db", [1]],
  [{}, [1, 2, 3, 4]],
  [{ matchLabels: { app: "web" }, matchExpressions: null }, [1]],
  [{ matchExpressions: [{ key: "app", operator: "In", values: ["db", ""] }] }, [2, 3]],
  [
    {
      matchExpressions: [
        { key: "app", operator: "NotIn", values: ["db"] },
        { key: "n", operator: "Exists" },
      ],
    },
    [1, 3],
  ],
  [{ matchExpressions: [{ key: "app", operator: "DoesNotExist", values: [] }] }, [4]],
])("the selector %j matches %j in lists and watches", async (selector, expected) => {
  const { db, before } = await labelled();
  const predicate = Selector(selector);
  expect(ids(db.list(Item, { predicate }))).toEqual(expected);
  const events = await record(db, Item, { predicate, since: before }).all();
  expect(events.map((event) => event.model.id)).toEqual(expected);
});

test.each([
  ["app=web,", /its end at column 9, where it needs a label key/],
  ["app web", /'web' at column 5, where it needs one of/],
  ["app in web", /column 8, where it needs '\('/],
  ["app in (a b)", /column 11, where it needs ',' or '\)'/],
  ["!app=web", /column 5/],
  ["n>x", /column 3, where it needs a 64-bit integer/],
  ["a=-b", /label value/],
  ["A.b/c", /label key/],
  [`a=${"b".repeat(64)}`, /label value/],
  [{ app: "web" }, /no option 'app'/],
  [{ matchLabels: { app: undefined } }, /matchLabels\['app'\]/],
  [
    { matchExpressions: [{ key: "a", operator: "in", values: ["b"] }] },
    /matchExpressions\[0\].operator/,
  ],
  [{ matchExpressions: [{ key: "a", operator: "In" }] }, /\[0\].values, where it needs a value/],
  [{ matchExpressions: [{ key: "a", operator: "Exists", values: ["b"] }] }, /needs none/],
  [undefined, /needs a string/],
])("the selector %j is refused at its fault", (selector, message) => {
  expect(() => Selector(selector)).toThrow(PredicateError);
  expect(() => Selector(selector)).toThrow(message);
});

test("a selector has a longest length", () => {
  expect(() => Selector("a".repeat(65_536))).toThrow(PredicateError);
  expect(() => Selector("a".repeat(65_537))).toThrow(LimitError);
});

test("any string is a selector that runs, or a PredicateError", async () => {
  const { db } = await labelled();
  const pieces = [
    "a",
    "app",
    "1",
    "=",
    "==",
    "!",
    "!=",
    " in ",
    " notin ",
    "(",
    ")",
    ",",
    ">",
    "<",
    " ",
    "/",
    ".",
  ];
  const source = fc.oneof(
    fc.string({ unit: fc.constantFrom(...pieces) }),
    fc.string({ unit: "binary" }),
  );
  const outcomes = new Set();
  fc.assert(
    fc.property(source, (text) => {
      try {
        expect(db.count(Item, Selector(text))).toBeLessThanOrEqual(4);
        outcomes.add("parsed");
      } catch (error) {
        expect(error).toBeInstanceOf(PredicateError);
        outcomes.add("refused");
      }
    }),
    runs(5000),
  );
  expect(outcomes.size).toBe(2);
});
