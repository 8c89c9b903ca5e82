import fc from "fast-check";
import {
  And,
  DefinitionError,
  Eq,
  Gt,
  Gte,
  Has,
  In,
  int,
  int64,
  json,
  Like,
  Lt,
  Lte,
  labels,
  Match,
  model,
  Neq,
  Not,
  Or,
  Selector,
  StartsWith,
  text,
} from "modelwatch";
import { describe, expect, test } from "vitest";
import { file, ids, items, outside, plans, record, runs, store } from "./support/harness.js";

const fieldsWith = (id) => ({
  id,
  space: text("key"),
  name: text("key"),
  phase: text("index"),
  node: text("index").nullable(),
  expires: int64("index"),
  zone: int("index(place)").nullable(),
  rack: int("index(place)"),
  serial: int("unique").nullable(),
  cpu: int(),
  refs: json("index"),
  labels: labels(),
});
const Pod = model("Pod", fieldsWith(text("pk")));

const scatter = (n, salt) => (Math.imul(n + salt, 0x9e3779b1) >>> 8) % 1000;
const key = (n) => `p${String(n).padStart(5, "0")}`;

/** Values are rare and common, scattered and bunched at either end of the key order. */
const pod = (n, count) => ({
  id: key(n),
  space: scatter(n, 1) < 900 ? "main" : `s${n % 7}`,
  name: `n${scatter(n, 2)}-${n}`,
  phase: n > count - 6 ? "Failed" : scatter(n, 3) < 700 ? "Running" : "Pending",
  node: scatter(n, 4) < 300 ? null : `node${n % 150}`,
  expires: 2n ** 60n + BigInt(scatter(n, 5)),
  zone: n % 5 ? n % 3 : null,
  rack: Math.floor((4 * n) / count),
  serial: n % 2 ? null : count - n,
  cpu: n % 4,
  refs: [`c${n % 200}`, n % 3, n % 3, ...(n > count * 0.8 ? ["late"] : [])],
  labels: { half: `${n % 2}`, pool: `p${n % 300}`, ...(n < count / 10 && { early: "yes" }) },
});

async function pods(count, M = Pod, toKey = key) {
  const db = await store([M]);
  const rows = items(count).map(({ id }) => ({ ...pod(id, count), id: toKey(id) }));
  await db.insertMany(M, rows);
  return { db, rows };
}

describe("a read takes the cheap way", () => {
  const BY_LABEL = /_labels:Pod USING PRIMARY KEY \(name=\? AND value=\?/;
  const byIndex = (name, terms) => `INDEX _${name} (${terms})`;

  test.each([
    [
      "a rare label beside a common field",
      And(Eq("space", "main"), Match({ pool: "p1" })),
      BY_LABEL,
    ],
    [
      "keys beside a common field",
      And(In("id", [1, 2, 3].map(key)), Eq("phase", "Running")),
      "(phase=? AND id=?)",
    ],
    [
      "the rarer of two fields",
      And(Eq("phase", "Running"), Eq("node", "node1")),
      byIndex("index:Pod(node)", "node=?"),
    ],
    [
      "the rarer of the same two fields",
      And(Eq("phase", "Failed"), Eq("node", null)),
      byIndex("index:Pod(phase)", "phase=?"),
    ],
    ["a narrow range", Lt("expires", 2n ** 60n + 2n), byIndex("index:Pod(expires)", "expires<?")],
    [
      "both fields of an index",
      And(Eq("zone", 1), Gt("rack", 3)),
      byIndex("index:Pod(zone,rack)", "zone=? AND rack>?"),
    ],
    [
      "a rare complement",
      Not(In("phase", ["Running", "Pending"])),
      byIndex("index:Pod(phase)", "phase<?"),
    ],
    [
      "an array's member",
      And(Eq("space", "main"), Has("refs", "c7")),
      "_members:Pod(refs) USING PRIMARY KEY (value=?)",
    ],
    [
      "each branch of an Or",
      And(Eq("phase", "Running"), Or(Eq("node", "node1"), Match({ pool: "p2" }))),
      /\(node=\?\).*_labels:Pod/s,
    ],
  ])("by %s", async (_, predicate, way) => {
    const { db } = await pods(3000);
    for (const read of [
      () => db.list(Pod, { predicate }),
      () => db.list(Pod, { predicate, sort: ["-expires"], page: { limit: 30 } }),
      () => db.page(Pod, { predicate }),
      () => db.find(Pod, { predicate }),
      () => db.count(Pod, predicate),
      () => db.watch(Pod, {}, { predicate }).end(),
    ]) {
      const all = (await plans(db, read)).filter(
        (plan) => /Pod/.test(plan) && !/^SEARCH.*rowid=\?\)$/.test(plan),
      );
      expect(all.at(-1)).toMatch(way);
      expect(all.at(-1)).not.toMatch(/^SCAN Pod USING/m);
    }
  });

  test("in updateWhere, deleteWhere and reconcile too", async () => {
    const { db } = await pods(3000);
    const predicate = And(Eq("space", "main"), Match({ pool: "p1" }));
    const chosen = [];
    db.on("statement", ({ sql, params }) => {
      if (sql.startsWith("INSERT INTO _chosen"))
        chosen.push([sql.replace(/.*?SELECT/, "SELECT"), params]);
    });
    await db.updateWhere(Pod, predicate, { cpu: 9 });
    await db.reconcile(Pod, db.list(Pod, { predicate }).slice(1), { predicate });
    await db.deleteWhere(Pod, predicate);
    expect(chosen).toHaveLength(3);
    for (const [sql, params] of chosen) {
      const plan = db
        .query(`EXPLAIN QUERY PLAN ${sql}`, params)
        .all()
        .map((it) => it.detail)
        .join();
      expect(plan).toMatch(BY_LABEL);
      expect(plan).not.toMatch(/SCAN Pod|_unique:Pod/);
    }
  });

  test.each([
    [undefined, ["phase"]],
    [undefined, ["-phase"]],
    [undefined, ["-node"]],
    [undefined, ["zone", "-rack"]],
    [undefined, ["serial"]],
    [Eq("phase", "Running"), []],
    [Match({ half: "1" }), []],
    [Match({ half: "1" }), ["expires"]],
  ])(
    "a page of a common term (%#) in the order %j visits about as many rows as it has",
    async (predicate, sort) => {
      const { db } = await pods(6000);
      const statements = [];
      let after;
      for (let page = 0; page < 110; page++) {
        const listener = (statement) => statements.push(statement);
        if (page % 27 === 0) db.on("statement", listener);
        after = db.page(Pod, { predicate, sort, limit: 20, after }).next;
        db.off("statement", listener);
      }
      const reads = statements.filter(({ sql }) => sql.includes("_image"));
      expect(reads.length).toBeGreaterThanOrEqual(5);
      for (const { sql, params } of reads) {
        const plan = db
          .query(`EXPLAIN QUERY PLAN ${sql}`, params)
          .all()
          .map((it) => it.detail)
          .join();
        // A statement either stops at its limit, having nothing to sort, or has few rows to sort.
        const unlimited = [...params.slice(0, -2), -1, 0];
        const rows = db
          .query(sql.replace(/concat\(.*?'\]'\)/, "count(*)"), unlimited)
          .pluck()
          .one();
        if (plan.includes("ORDER BY")) expect(rows).toBeLessThan(200);
        else expect(plan).toMatch(/USING (COVERING )?INDEX|USING PRIMARY KEY/);
      }
    },
  );

  test("an index of the user's own is still used", async () => {
    const { db } = await pods(100);
    await db.execute("create index mine on Pod (cpu)");
    expect((await plans(db, () => db.count(Pod, Eq("cpu", 1)))).at(-1)).toContain("mine");
  });
});

const order = (a, b) => (a === b ? 0 : a === null ? -1 : b === null ? 1 : a < b ? -1 : 1);

/** Predicates, each with the plain test that it stands for. */
function predicates(rows) {
  const names = [
    "id",
    "space",
    "name",
    "phase",
    "node",
    "expires",
    "zone",
    "rack",
    "serial",
    "cpu",
  ];
  const field = fc.constantFrom(...names);
  const sample = fc.nat(rows.length - 1).map((at) => rows[at]);
  const comparers = [
    [Gt, (it) => it > 0],
    [Gte, (it) => it >= 0],
    [Lt, (it) => it < 0],
    [Lte, (it) => it <= 0],
  ];
  const leaf = fc.oneof(
    fc.tuple(field, sample).map(([f, it]) => [Eq(f, it[f]), (row) => row[f] === it[f]]),
    fc.tuple(field, sample).map(([f, it]) => [Neq(f, it[f]), (row) => row[f] !== it[f]]),
    fc.tuple(field, fc.array(sample, { maxLength: 5 })).map(([f, some]) => [
      In(
        f,
        some.map((it) => it[f]),
      ),
      (row) => some.some((it) => it[f] === row[f]),
    ]),
    fc
      .tuple(field, sample, fc.constantFrom(...comparers))
      .filter(([f, it]) => it[f] !== null)
      .map(([f, it, [make, holds]]) => [
        make(f, it[f]),
        (row) => row[f] !== null && holds(order(row[f], it[f])),
      ]),
    fc
      .tuple(fc.constantFrom("name", "node"), fc.constantFrom("", "n", "n1", "node1"))
      .map(([f, text]) => [StartsWith(f, text), (row) => !!row[f]?.startsWith(text)]),
    fc
      .constantFrom("c7", "late", 1, "1")
      .map((it) => [Has("refs", it), (row) => row.refs.includes(it)]),
    fc
      .constantFrom(["half", "1"], ["pool", "p7"], ["early", "yes"])
      .map(([name, value]) => [Match({ [name]: value }), (row) => row.labels[name] === value]),
    fc.constantFrom(
      [Selector("early"), (row) => "early" in row.labels],
      [Selector("half>0"), (row) => row.labels.half === "1"],
      [Selector("pool in (p1,p2)"), (row) => ["p1", "p2"].includes(row.labels.pool)],
      [Like("name", "%7"), (row) => row.name.endsWith("7")],
    ),
  );
  const group = (members) => fc.array(members, { maxLength: 3 });
  return fc.letrec((tie) => ({
    any: fc.oneof(
      { maxDepth: 3 },
      { weight: 3, arbitrary: leaf },
      tie("any").map(([term, holds]) => [Not(term), (row) => !holds(row)]),
      {
        weight: 2,
        arbitrary: group(tie("any")).map((all) => [
          And(...all.map(([it]) => it)),
          (row) => all.every(([, holds]) => holds(row)),
        ]),
      },
      group(tie("any")).map((all) => [
        Or(...all.map(([it]) => it)),
        (row) => all.some(([, holds]) => holds(row)),
      ]),
    ),
    sort: fc.array(
      fc.tuple(fc.constantFrom("", "-"), field).map((it) => it.join("")),
      { maxLength: 3 },
    ),
  }));
}

test.each([
  ["text", text("pk"), key],
  ["integer", int64("pk"), (n) => 2n ** 60n + BigInt(n)],
])(
  "with a %s key, every way gives the rows and order of a plain filter and sort",
  async (_, id, toKey) => {
    const M = model("Pod", fieldsWith(id));
    const { db, rows } = await pods(900, M, toKey);
    const { any, sort } = predicates(rows);
    const limit = fc.oneof(fc.integer({ min: 1, max: 8 }), fc.integer({ min: 20, max: 120 }));
    fc.assert(
      fc.property(any, sort, limit, fc.nat(300), ([predicate, holds], sort, limit, offset) => {
        const expected = ids(
          rows.filter(holds).sort((a, b) => {
            const by = (name) =>
              name.startsWith("-")
                ? order(b[name.slice(1)], a[name.slice(1)])
                : order(a[name], b[name]);
            return [...sort, "id"].map(by).find(Boolean) ?? 0;
          }),
        );
        const options = { predicate, sort };
        expect(db.count(M, predicate)).toBe(expected.length);
        expect(ids(db.list(M, options))).toEqual(expected);
        expect(ids(db.find(M, { ...options, page: { offset, limit } }))).toEqual(
          expected.slice(offset, offset + limit),
        );
        const seen = [];
        let after;
        for (const size of [offset + 1, limit, limit, 3 * limit, limit]) {
          const page = db.page(M, { ...options, limit: size, after });
          expect(ids(page.items)).toEqual(expected.slice(seen.length, seen.length + size));
          after = page.next;
          if (seen.push(...page.items) === expected.length) expect(after).toBeUndefined();
          if (!after) break;
        }
      }),
      runs(400),
    );
  },
);

test("many watches with different predicates each get exactly their own events", async () => {
  const { db, rows } = await pods(300);
  const watches = fc.sample(predicates(rows).any, runs(120)).map(([predicate, holds]) => ({
    holds,
    ...record(db, Pod, { predicate, snapshot: false }),
  }));
  const all = record(db, Pod);
  const changed = rows.map((row, n) => ({
    ...pod(n + 7, 300),
    id: row.id,
    name: row.name,
    serial: null,
  }));
  await db.reconcile(Pod, [...changed.slice(40), pod(301, 300)]);
  const events = await all.all();
  for (const { holds, all } of watches) {
    const concerned = events.filter((it) => holds(it.model) || holds(it.updated ?? it.model));
    expect(ids(await all())).toEqual(ids(concerned));
  }
});

describe("the index of an array's members", () => {
  const Plain = model("App", { id: int("pk"), uses: json().nullable() });
  const App = model("App", { id: int("pk"), uses: json("index").nullable() });
  const arrays = [
    ["a", "a", 1],
    ["1", 1.5, true, null],
    [["a"], { a: 1 }],
    { a: "a" },
    "a",
    null,
    ["a\0b"],
    ["a\u0001b"],
    ["\\u0000"],
  ];
  const members = [
    "a",
    1,
    "1",
    1.5,
    true,
    null,
    ["a"],
    { a: 1 },
    "a\0b",
    "a\u0001b",
    "\\u0000",
    "\\u0001",
    0,
  ];
  const answers = (db, M) => members.map((it) => ids(db.list(M, { predicate: Has("uses", it) })));

  test("is filled by a migration, and gives what a scan gives for every kind of member", async () => {
    const path = file();
    const plain = await store([Plain], {}, path);
    await plain.insertMany(
      Plain,
      arrays.map((uses) => ({ uses })),
    );
    const scanned = answers(plain, Plain);
    expect(scanned).toEqual([[1], [1], [2], [2], [2], [2], [3], [3], [7], [8], [9], [], []]);
    expect(answers(await store([App], {}, path), App)).toEqual(scanned);
  });

  test("follows every write, whoever makes it", async () => {
    const path = file();
    const db = await store([App], {}, path);
    const users = (it) => ids(db.list(App, { predicate: Has("uses", it) }));
    await db.insertMany(App, [{ uses: ["a", "b"] }, { uses: null }, { uses: ["a"] }]);
    await db.update(App, { id: 1, uses: ["b", 7] });
    await db.update(App, { id: 2, uses: ["a"] });
    outside(path, (it) =>
      it.exec("update App set id = 9 where id = 3; insert into App values (4, '[7.0, 7]')"),
    );
    expect([users("a"), users("b"), users(7)]).toEqual([[2, 9], [1], [1, 4]]);
    await db.deleteWhere(App, And());
    expect(db.query('select * from "_members:App(uses)"').all()).toEqual([]);
  });

  test("works on a computed field, and belongs to no group", async () => {
    const M = model("M", {
      id: int("pk"),
      spec: json(),
      uses: json("virtual, index").as("spec -> '$.uses'"),
    });
    const db = await store([M]);
    await db.insertMany(M, [{ spec: { uses: ["a"] } }, { spec: {} }, { spec: { uses: null } }]);
    await db.update(M, { id: 2, spec: { uses: ["a"] } });
    expect(db.count(M, Has("uses", "a"))).toBe(2);
    for (const tag of ["index(g)", "unique"]) expect(() => json(tag)).toThrow(DefinitionError);
  });
});

test("a wide Or beside long lists stays within SQLite's limits", async () => {
  const { db, rows } = await pods(1000);
  const pairs = Or(
    ...rows.slice(0, 200).map(({ space, name }) => And(Eq("space", space), Eq("name", name))),
  );
  const nodes = Or(
    ...rows.slice(0, 400).map(({ cpu, phase }) => And(Eq("phase", phase), Eq("cpu", cpu + 4))),
  );
  const gaps = Or(
    ...rows.map(({ id }) => And(Eq("cpu", 9), Not(In("name", [id, ...ids(rows.slice(0, 50))])))),
  );
  const notFirst = Not(In("id", ids(rows.slice(0, 60))));
  expect([pairs, nodes, gaps].map((it) => db.count(Pod, And(notFirst, it)))).toEqual([140, 0, 0]);
  expect(ids(db.page(Pod, { predicate: And(notFirst, pairs), limit: 2 }).items)).toEqual([
    key(61),
    key(62),
  ]);
});
