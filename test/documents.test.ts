// Large values, which the file holds once, and watches that leave them out.
import { inspect, isDeepStrictEqual } from "node:util";
import {
  bytes,
  Eq,
  Has,
  int,
  int64,
  json,
  LimitError,
  labels,
  Match,
  model,
  open,
  SchemaError,
  text,
  ValidationError,
} from "modelwatch";
import { describe, expect, test } from "vitest";
import { lacksShell, MB, shell, size } from "./support/files.js";
import { file, items, long, record, replicate, stalled, store } from "./support/harness.js";

const Doc = model("Doc", {
  id: int("pk"),
  n: int().default(0),
  body: json("d1").default([]),
  note: text("d2").nullable(),
  raw: bytes("d2").nullable(),
  labels: labels("d1"),
});

/** For each type, a value that takes this many bytes as it is stored. */
const OF_SIZE = {
  note: (length, tag) => `${tag}\0"😀`.padEnd(length - 2, "\\"),
  raw: (length, tag) => new Uint8Array(length).fill(tag, 1),
  body: (length, tag) => [`${tag}é`.padEnd(length - 5, "x")],
  labels: (length, tag) => ({ a: `${tag}`.padEnd(length - 8, "x") }),
};

const whole = (length, tag) =>
  Object.fromEntries(Object.entries(OF_SIZE).map(([name, make]) => [name, make(length, tag)]));

test.each(Object.keys(OF_SIZE))(
  "a watch that is behind gets each value of %s as it was, on both sides of 512 bytes",
  async (field) => {
    const db = await store([Doc]);
    const since = db.position;
    const check = replicate(db, Doc);
    const expected = [];
    let last;
    const put = async (changes) => {
      const row = await db.upsert(Doc, { id: 1, ...changes });
      expected.push(last ? ["updated", last, row] : ["created", row, undefined]);
      last = row;
    };
    for (const [tag, length] of [513, 513, 512, 511, 5000, 20, 514].entries()) {
      await put({ [field]: OF_SIZE[field](length, tag) });
      await put({ n: tag + 1 });
      if (tag % 3 !== 1) continue;
      await db.delete(Doc, 1);
      expected.push(["deleted", last, undefined]);
      last = undefined;
    }
    const events = await record(db, Doc, { since }).all();
    expect(events.map((it) => [it.action, it.model, it.updated])).toEqual(expected);
    await check();
  },
);

test.each([
  ["text", text, ["1", "01", "1.0", "a\0b", "a\0c", "k".repeat(600)]],
  ["int", int, [0, 1, -1, Number.MAX_SAFE_INTEGER, Number.MAX_SAFE_INTEGER - 1]],
  ["int64", int64, [0n, 2n ** 63n - 1n, 2n ** 63n - 2n, -(2n ** 63n)]],
])("large values stay with their own %s key, field and model", async (_, type, keys) => {
  const both = ["A", "B"].map((name) => model(name, { id: type("pk"), a: text(), b: json() }));
  const db = await store(both);
  const { finish } = await stalled(db, both);
  let count = 0;
  const value = () => `${count++}`.padEnd(600);
  for (const round of [0, 1, 2]) {
    for (const [M, id] of both.flatMap((M) => keys.map((id) => [M, id]))) {
      if (round === 2) await db.delete(M, id);
      await db.upsert(M, { id, a: value(), b: value() });
    }
  }
  await finish();
});

test("large values follow a changed key, a REPLACE, a cascade and a computed field", async () => {
  const Node = model("Node", {
    id: int("pk"),
    up: int("fk(Node +cascade)").nullable(),
    body: json(),
    part: json("virtual").as("body -> '$[0]'"),
    loud: text("virtual").as("upper(body)"),
  });
  const db = await store([Node]);
  const { finish } = await stalled(db, Node);
  const body = (tag) => OF_SIZE.body(700, tag);
  await db.insertMany(
    Node,
    items(5).map(({ id }) => ({ id, up: id > 3 ? id - 1 : null, body: body(id) })),
  );
  await db.execute("update Node set id = -id where id < 3");
  await db.execute("update Node set id = 1, body = ? where id = -2", [JSON.stringify(body(6))]);
  await db.execute("update or replace Node set id = 1 where id = -1");
  await db.execute("replace into Node (id, body) values (3, ?)", [JSON.stringify(body(7))]);
  await db.update(Node, { id: 1, body: body(8) });
  await finish();
});

test("a model of hundreds of fields keeps each of its large values apart", async () => {
  const names = items(long ? 999 : 410).map(({ id }) => `f${id}`);
  const Wide = model("Wide", {
    id: int("pk"),
    ...Object.fromEntries(names.map((it) => [it, text()])),
  });
  const row = (tag) => Object.fromEntries(names.map((it) => [it, `${tag}${it}`.padEnd(513)]));
  const db = await store([Wide]);
  const { finish } = await stalled(db, Wide);
  for (const tag of "ab") await db.upsert(Wide, { id: 1, ...row(tag) });
  await db.delete(Wide, 1);
  await finish();
});

test("a backlog of large values arrives whole across batches, and after the older part is trimmed", async () => {
  const db = await store([Doc], { journal: { keep: 0, minAge: 0 } });
  const write = async (from) => {
    for (let n = from; n < from + 40; n++)
      await db.upsert(Doc, { id: n % 3, n, body: OF_SIZE.body(30_000, n >> 3) });
  };
  const early = await stalled(db, Doc);
  await write(0);
  const late = await stalled(db, Doc);
  await early.finish();
  await write(40);
  await late.finish();
});

test("a document takes its room once, however often the fields beside it change", async () => {
  const path = file();
  const db = await open(path, [Doc]);
  await db.insertMany(
    Doc,
    items(40).map((row) => ({ ...row, body: OF_SIZE.body(100_000, row.id) })),
  );
  for (const n of [1, 2, 3]) await db.execute(`update Doc set n = ${n}`);
  await db.close();
  expect(size(path)).toBeLessThan(4.6 * MB);
});

test("a watch that is behind a migration is told, and never gets the migrated values", async () => {
  const path = file();
  const db = await store([Doc], {}, path);
  const { finish } = await stalled(db, Doc);
  await db.insert(Doc, { id: 1, ...whole(600, 1) });
  const Next = model("Doc", { ...Doc.fields, note: bytes().nullable() });
  await store([Next], { drop: ["Doc.note"] }, path);
  await expect(finish()).rejects.toThrow(SchemaError);
});

test.skipIf(lacksShell)(
  "the sqlite3 shell's large values reach a watch that is behind",
  async () => {
    const path = file();
    const db = await store([Doc], {}, path);
    await db.insert(Doc, { id: 1, ...whole(600, 1) });
    const { finish } = await stalled(db, Doc);
    const fresh =
      "note = hex(randomblob(300)), raw = randomblob(513), body = json_array(hex(randomblob(300)))";
    const { stderr } = shell(
      path,
      `insert into Doc (id, note) values (2, hex(randomblob(257))), (3, hex(randomblob(256)));
     update Doc set n = 1; update Doc set ${fresh}; update Doc set id = -id, ${fresh};
     update Doc set note = null, body = '0' where id = -2; delete from Doc where id = -1;`,
    );
    expect(stderr).toBe("");
    await finish();
  },
);

test("the large document of a row that a write returns acts as a plain property", async () => {
  const db = await store([Doc]);
  const body = Array.from({ length: 500 }, (_, n) => ({ n }));
  await db.insert(Doc, { id: 1, body });
  const written = () => db.update(Doc, { id: 1, n: 1 });
  const first = await written();
  const plain = db.get(Doc, 1);
  await db.update(Doc, { id: 1, body: [] });
  expect(first.body).toEqual(body);
  expect(first.body).toBe(first.body);

  await db.update(Doc, { id: 1, body });
  expect(await written()).toStrictEqual(plain);
  expect(isDeepStrictEqual(await written(), plain)).toBe(true);
  for (const view of [inspect, JSON.stringify, structuredClone, Object.entries]) {
    expect(view(await written())).toEqual(view(plain));
  }
  expect(Object.freeze(await written()).body).toEqual(body);
  expect(Object.assign(Object.seal(await written()), { body: [2] }).body).toEqual([2]);
  expect(() => Object.assign(Object.freeze(first), { body: [2] })).toThrow(TypeError);
  const changed = await written();
  changed.body.pop();
  expect((await db.update(Doc, changed)).body).toHaveLength(499);
  expect({ ...Object.assign(changed, { body: [1] }) }).toEqual({ ...plain, body: [1] });
});

test("raw SQL cannot store a value over the limit", async () => {
  const db = await store([Doc]);
  await db.insert(Doc, { id: 1 });
  for (const statement of [
    `insert into Doc (raw) values (zeroblob(${32 * MB + 1}))`,
    `update Doc set note = cast(zeroblob(${32 * MB + 1}) as text)`,
    `update Doc set id = 2, raw = zeroblob(${32 * MB + 1})`,
  ]) {
    await expect(db.execute(statement)).rejects.toThrow(LimitError);
  }
  expect(db.list(Doc, { detail: 2 })).toMatchObject([{ id: 1, raw: null, note: null }]);
});

describe("a watch's detail", () => {
  test.each([20, 600])(
    "stops the rows of its snapshot and changes, with values of %i bytes",
    async (length) => {
      const db = await store([Doc]);
      await db.insert(Doc, { id: 1, ...whole(length, 1) });
      const checks = [0, 1, 2].map((detail) => replicate(db, Doc, { detail }));
      const { all } = record(db, Doc, { detail: 0 });
      await db.update(Doc, { id: 1, ...whole(length, 2) });
      await db.insert(Doc, { id: 2, ...whole(length, 3) });
      await db.delete(Doc, 1);
      for (const check of checks) await check();
      const [one, two] = [1, 2].map((id) => ({ id, n: 0 }));
      expect((await all()).map((it) => [it.action, it.model, it.updated])).toStrictEqual([
        ["created", one, undefined],
        ["updated", one, one],
        ["created", two, undefined],
        ["deleted", one, undefined],
      ]);
    },
  );

  test("hides a field that its predicate names, and still filters by it", async () => {
    const db = await store([Doc]);
    const [first, second] = [whole(600, 1), whole(600, 2)];
    const predicates = [Has("body", first.body[0]), Eq("note", first.note), Match(first.labels)];
    await db.insert(Doc, { id: 1, ...first });
    const watches = predicates.map((predicate) => record(db, Doc, { detail: 0, predicate }));
    for (const changes of [{ n: 1 }, second, first]) await db.update(Doc, { id: 1, ...changes });
    for (const { all } of watches) {
      const events = await all();
      expect(events.map((it) => [it.action, it.updated ?? it.model])).toStrictEqual(
        ["created", "updated", "deleted", "created"].map((it, at) => [it, { id: 1, n: at && 1 }]),
      );
      expect(events.every((it) => Object.isFrozen(it) && Object.isFrozen(it.model))).toBe(true);
    }
  });

  test("leaves the large values above it unread", async () => {
    const db = await store([Doc]);
    await db.insert(Doc, { id: 1, ...whole(600, 1) });
    const since = db.position;
    await db.update(Doc, { id: 1, ...whole(600, 2) });
    const reading = async (options) => {
      const statements = [];
      const listener = ({ sql }) => statements.push(sql);
      db.on("statement", listener);
      const { all, watch } = record(db, Doc, options);
      await all().then(watch.end);
      db.off("statement", listener);
      return ["body", "note"].filter((name) => statements.some((it) => it.includes(`"${name}"`)));
    };
    for (const start of [{}, { since }]) {
      expect(await reading({ ...start, detail: 0 })).toEqual([]);
      expect(await reading({ ...start, detail: 1 })).toEqual(["body"]);
    }
  });

  test("applies to changes too, and must be a level", async () => {
    const db = await store([Doc]);
    await db.insert(Doc, { id: 1 });
    const changes = db.changes(Doc, { detail: 0 });
    expect((await changes.next()).value.model).toStrictEqual({ id: 1, n: 0 });
    await changes.return();
    for (const detail of [-1, 10, 0.5, "1", null])
      expect(() => db.watch(Doc, {}, { detail })).toThrow(ValidationError);
  });
});
