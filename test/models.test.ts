import { createHash } from "node:crypto";
import fc from "fast-check";
import {
  bool,
  DefinitionError,
  date,
  ddl,
  Eq,
  int,
  int64,
  json,
  labels,
  model,
  real,
  text,
  ValidationError,
} from "modelwatch";
import { expect, test, vi } from "vitest";
import { Disk, file, Host, outside, plans, record, runs, store, VM } from "./support/harness.js";

const sha1 = (input) => createHash("sha1").update(input).digest("hex");
const Person = model("Person", { id: text("pk"), first: text("key"), last: text("key") });

test("a model is immutable and shows its name and fields", () => {
  expect(VM.name).toBe("VM");
  expect(VM.fields.host).toMatchObject({ type: "text", tags: "key, fk(Host +must +cascade)" });
  expect([VM, VM.fields, VM.fields.cpu].every(Object.isFrozen)).toBe(true);
});

test.each([
  ["an unknown tag", () => text("primary"), /unknown tag 'primary'/],
  ["an unknown fk option", () => text("fk(A +casade)"), /\+must or \+cascade/],
  ["a tag of another type", () => text("incremented"), /needs a field of type int/],
  ["a unique index on JSON", () => json("unique"), /needs a field of type/],
  ["tags that clash", () => int("pk, incremented"), /do not go together/],
  ["two detail levels", () => text("d1, d2"), /one detail level/],
  ["a key above detail 0", () => text("key, d1"), /keys are d0/],
  ["a default of the wrong type", () => int().default("1"), /must be a safe integer/],
  ["an expression on a stored field", () => text().as("1"), /needs the virtual tag/],
  ["no primary key", () => model("A", { a: text() }), /exactly one field tagged pk/],
  ["two primary keys", () => model("A", { a: text("pk"), b: int("pk") }), /exactly one/],
  ["a reserved model name", () => model("_A", { a: text("pk") }), /cannot be named/],
  ["a reserved field name", () => model("A", { _a: text("pk") }), /cannot be named/],
  ["names that differ in case", () => model("A", { a: text("pk"), A: int() }), /only in case/],
  ["a maker that was not called", () => model("A", { a: text }), /A.a must be a field/],
  ["a nullable key", () => model("A", { a: text("pk").nullable() }), /Remove .nullable/],
  ["an unknown key part", () => model("A", { a: text("pk(b)") }), /generated from 'b'/],
  ["two label fields", () => model("A", { a: text("pk"), b: labels(), c: labels() }), /two labels/],
  [
    "a virtual field with no SQL",
    () => model("A", { a: text("pk"), b: int("virtual") }),
    /needs .as/,
  ],
  ["an unknown option", () => model("A", { a: text("pk") }, { detail: 1 }), /no option 'detail'/],
  ["a missing target", () => ddl([VM]), /VM.host refers to Host/],
  [
    "a reference of another type",
    () => ddl([Host, model("A", { a: int("pk, fk(Host)") })]),
    /same type/,
  ],
  ["two models of one name", () => ddl([Host, model("host", Host.fields)]), /Two models/],
])("a definition with %s is refused", (_, define, message) => {
  expect(define).toThrow(DefinitionError);
  expect(define).toThrow(message);
});

test("any string of tags parses or is a DefinitionError", () => {
  const pieces = [
    "pk",
    "key",
    "fk",
    "(",
    ")",
    ",",
    ";",
    "+",
    "must",
    " ",
    "d1",
    "index",
    "-",
    "constructor",
  ];
  const tags = fc.oneof(
    fc.string({ unit: fc.constantFrom(...pieces) }),
    fc.string({ unit: "binary" }),
  );
  const outcomes = new Set();
  fc.assert(
    fc.property(tags, fc.constantFrom(text, int, json, date), (source, make) => {
      try {
        expect(make(source).tags).toBe(source);
        outcomes.add("parsed");
      } catch (error) {
        expect(error).toBeInstanceOf(DefinitionError);
        outcomes.add("refused");
      }
    }),
    runs(3000),
  );
  expect(outcomes.size).toBe(2);
});

test("ddl puts referenced tables first, and its statements run, cycles included", () => {
  const A = model("A", { id: int("pk"), b: int("fk(b +must)").nullable() });
  const B = model("B", { id: int("pk"), a: int("fk(A +must)"), self: int("fk(B)").nullable() });
  const statements = ddl([Disk, A, VM, B, Host]);
  const tables = statements.flatMap((it) => /^CREATE TABLE "(\w+)".*STRICT$/s.exec(it)?.[1] ?? []);
  expect(tables).toEqual(["Host", "VM", "Disk", "B", "A"]);
  outside(":memory:", (sqlite) => sqlite.exec(statements.join(";")));
});

test("a generated key is the SHA-1 of its parts, each with its length in bytes", async () => {
  const Mixed = model("Mixed", {
    id: text("pk(at;on;big;s)"),
    s: text(),
    big: int64(),
    on: bool(),
    at: date(),
  });
  const db = await store([Person, Mixed]);
  const id = async (first, last) => (await db.insert(Person, { first, last })).id;
  expect(await id("Elmer", "Fudd")).toBe(sha1("5:Elmer4:Fudd"));
  expect(await id("ab", "c")).not.toBe(await id("a", "bc"));
  expect((await db.insert(Person, { id: "", first: "é", last: "😀" })).id).toBe(sha1("2:é4:😀"));

  const parts = { s: "x", big: -12n, on: true, at: new Date(1000) };
  const row = await db.insert(Mixed, parts);
  expect(row.id).toBe(sha1("4:10001:13:-121:x"));
  expect(db.get(Mixed, parts)).toEqual(row);
  expect(await db.update(Mixed, { id: row.id, s: "changed" })).toEqual(row);
  await expect(db.insert(Mixed, { ...parts, id: "mine" })).rejects.toThrow(/is generated from/);
});

test("an integer key is assigned where it is left out, and a text key with no source is required", async () => {
  const Small = model("Small", { id: int("pk") });
  const Big = model("Big", { id: int64("pk") });
  const db = await store([Small, Big, Host]);
  expect(await db.insert(Small, {})).toEqual({ id: 1 });
  await db.insert(Big, { id: 2n ** 60n });
  expect(await db.insert(Big, {})).toEqual({ id: 2n ** 60n + 1n });
  await expect(db.insert(Host, { id: "" })).rejects.toThrow(ValidationError);
});

test("const, now, virtual and - fields are kept as their tags say", async () => {
  const Pod = model("Pod", {
    id: text("pk"),
    origin: text("const"),
    born: date("now, const"),
    seen: date("now"),
    version: int64("incremented"),
    spec: json(),
    node: text("virtual, index").as("spec ->> '$.nodeName'"),
    rowid: int("virtual"),
    scratch: real("-"),
  });
  const db = await store([Pod]);
  const clock = vi.spyOn(Date, "now").mockReturnValue(1000);
  const first = await db.insert(Pod, { id: "p", origin: "a", spec: {}, scratch: 1, version: 9n });
  clock.mockReturnValue(2000);
  const second = await db.update(Pod, { ...first, origin: "b", spec: { nodeName: "n1" } });
  clock.mockRestore();
  const constant = { id: "p", origin: "a", born: new Date(1000), rowid: 1 };
  expect(first).toEqual({ ...constant, seen: new Date(1000), version: 1n, spec: {}, node: null });
  expect(second).toEqual({
    ...constant,
    seen: new Date(2000),
    version: 2n,
    spec: { nodeName: "n1" },
    node: "n1",
  });
  const [plan] = await plans(db, () => expect(db.count(Pod, Eq("node", "n1"))).toBe(1));
  expect(plan).toMatch(/INDEX _index:Pod\(node\)/);
  await expect(db.update(Pod, { id: "p", spec: { nodeName: [] }, seen: 3 })).resolves.toMatchObject(
    { node: "[]" },
  );
  expect(db.list(Pod)[0].node).toBe("[]");
});

test("an expression that SQLite refuses is a DefinitionError", async () => {
  const Bad = model("Bad", { id: text("pk"), x: text("virtual").as("nope ->> '$.a'") });
  await expect(store([Bad])).rejects.toThrow(DefinitionError);
});

test("unique and index groups span the fields that name them", async () => {
  const Port = model("Port", {
    id: int("pk"),
    ip: text("unique(a), index"),
    port: int("unique(a)"),
    tag: text("unique").nullable(),
  });
  const db = await store([Port]);
  await db.insertMany(Port, [
    { ip: "a", port: 1 },
    { ip: "a", port: 2, tag: "t" },
    { ip: "b", port: 1 },
  ]);
  await expect(db.insert(Port, { ip: "a", port: 1 })).rejects.toThrow(
    "Port with ip 'a' and port 1",
  );
  await expect(db.update(Port, { id: 1, tag: "t" })).rejects.toThrow("Port with tag 't'");
});

test.each([
  ["Group", "from", "limit"],
  [`we"ird 'one'; --`, `%s "x'`, "constructor"],
  ["value", "name", "key"],
])("the model %s with the fields %s and %s works", async (name, a, b) => {
  const M = model(name, {
    id: text("pk"),
    [a]: text("index"),
    [b]: int("unique"),
    up: text(`fk(${name} +cascade)`).nullable(),
    labels: labels(),
  });
  const path = file();
  const db = await store([M], {}, path);
  const { summary } = record(db, M);
  await db.insert(M, { id: "1", [a]: "x", [b]: 1, labels: { k: "v" } });
  await db.reconcile(M, [{ id: "2", [a]: "y", [b]: 1 }], { predicate: Eq(b, 1) });
  await db.update(M, { id: "2", [b]: 2 });
  expect(db.list(M, { predicate: Eq(a, "y"), sort: [`-${b}`] })).toEqual([
    { id: "2", [a]: "y", [b]: 2, up: null, labels: {} },
  ]);
  expect(await summary()).toEqual(["created 1", "deleted 1", "created 2", "updated 2"]);
  expect(Object.keys((await store(undefined, {}, path)).models)).toEqual([name]);
});

test.each(["true", "FALSE"])("a field may be named %s", async (name) => {
  const M = model("M", { id: int("pk"), [name]: text("index") });
  const db = await store([M]);
  const { all } = record(db, M);
  const row = await db.insert(M, { [name]: "x".repeat(600) });
  const options = { predicate: Eq(name, row[name]), sort: [name] };
  expect([db.get(M, 1), ...db.list(M, options), ...db.find(M, options)]).toEqual([row, row, row]);
  expect((await all())[0].model).toEqual(row);
  await db.updateWhere(M, options.predicate, { [name]: "y" });
  expect(await db.reconcile(M, [], { predicate: Eq(name, "y") })).toMatchObject({ deleted: 1 });
});
