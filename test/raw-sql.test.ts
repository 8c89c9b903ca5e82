import { count, eq } from "drizzle-orm";
import { integer, QueryBuilder, sqliteTable, text as textColumn } from "drizzle-orm/sqlite-core";
import {
  DummyDriver,
  Kysely,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from "kysely";
import {
  bool,
  date,
  int,
  int64,
  json,
  LimitError,
  Match,
  NotFoundError,
  QueryError,
  real,
  sql,
  TooManyRowsError,
  text,
} from "modelwatch";
import { expect, test } from "vitest";
import {
  Disk,
  Host,
  Item,
  ids,
  inventory,
  items,
  record,
  replicate,
  store,
  VM,
} from "./support/harness.js";

async function fleet() {
  const db = await inventory();
  await db.insert(Host, { id: "h2", name: "idle" });
  await db.insertMany(
    VM,
    [2, 4, 8].map((cpu) => ({
      id: `v${cpu}`,
      host: "h1",
      name: `n${cpu}`,
      cpu,
      labels: { k: "v" },
    })),
  );
  return db;
}

test("a query gives all, the first, or the one row, and iterates while rows are written", async () => {
  const db = await fleet();
  const above = (cpu) => db.query("select id from VM where cpu > ? order by cpu", [cpu]);
  expect(above(2).all()).toEqual([{ id: "v4" }, { id: "v8" }]);
  expect([above(2).first(), above(8).first(), above(4).pluck().one()]).toEqual([
    { id: "v4" },
    undefined,
    "v8",
  ]);
  expect(() => above(8).one()).toThrow(NotFoundError);
  expect(() => above(2).one()).toThrow(TooManyRowsError);
  for (const id of above(0).pluck()) await db.delete(VM, id);
  expect(db.count(VM)).toBe(0);
});

test("parameters are positional, named or in a template, and are never spliced", async () => {
  const db = await fleet();
  const values = {
    t: "'; drop table VM; --",
    n: 5,
    big: 2n ** 60n,
    on: true,
    at: new Date(7),
    b: Uint8Array.of(1),
    none: null,
  };
  expect(
    db
      .query("select :t t, :n || '' n, :big big, :on \"on\", :at at, :b b, :none none", values)
      .one(),
  ).toStrictEqual({ ...values, n: "5", on: 1, at: 7 });
  const names = (where) =>
    db.query(sql`select name from ${VM} where ${where} order by name`).pluck().all();
  expect(names(sql`cpu in (${[2, 8]}) and name <> ${values.t}`)).toEqual(["n2", "n8"]);
  expect(names(sql`id in ${["v4"]} or id in ${[]}`)).toEqual(["n4"]);
  expect(names(sql`cpu in (${ids(items(40_000, 3))})`)).toEqual(["n4", "n8"]);
});

test("as decodes by a model, by fields, and nests joins", async () => {
  const db = await fleet();
  const [vm, host] = [db.get(VM, "v2"), db.get(Host, "h1")];
  expect(db.query("select * from VM order by cpu").as(VM).first()).toEqual(vm);
  const fields = {
    n: int(),
    big: int64(),
    r: real(),
    ok: bool(),
    at: date(),
    list: json(),
    none: text().nullable(),
  };
  const row = db
    .query(
      "select count(*) n, 1 big, 2 r, 1 ok, 5 at, json_group_array(cpu) list, null none from VM",
    )
    .as(fields)
    .one();
  expect(row).toEqual({
    n: 3,
    big: 1n,
    r: 2,
    ok: true,
    at: new Date(5),
    list: expect.arrayContaining([2, 4, 8]),
    none: null,
  });

  const joined =
    "select *, 1 as n from Host h left join VM v on v.host = h.id and cpu = 2 order by h.id";
  expect(db.query(joined).as({ vm: VM, server: Host, n: int() }).all()).toEqual([
    { vm, server: host, n: 1 },
    { vm: null, server: db.get(Host, "h2"), n: 1 },
  ]);
  const pair = db.query(
    'select a.id, b.id, upper(b.name) as "b.name" from VM a, VM b where a.cpu = 2 and b.cpu = 4',
  );
  expect(pair.as({ a: VM, b: VM }).one()).toEqual({ a: { id: "v2" }, b: { id: "v4", name: "N4" } });
});

test("compiled Kysely queries join, group and write", async () => {
  const db = await fleet();
  const kysely = new Kysely({
    dialect: {
      createAdapter: () => new SqliteAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (it) => new SqliteIntrospector(it),
      createQueryCompiler: () => new SqliteQueryCompiler(),
    },
  });
  const joined = kysely
    .selectFrom("VM")
    .innerJoin("Host", "Host.id", "VM.host")
    .where("cpu", ">", 2);
  expect(
    db.query(joined.selectAll().orderBy("cpu").compile()).as({ vm: VM, host: Host }).first(),
  ).toEqual({ vm: db.get(VM, "v4"), host: db.get(Host, "h1") });
  const grouped = joined.select((eb) => ["host", eb.fn.sum("cpu").as("n")]).groupBy("host");
  expect(db.query(grouped.compile()).as({ host: text(), n: int() }).all()).toEqual([
    { host: "h1", n: 12 },
  ]);
  expect(await db.execute(kysely.deleteFrom("VM").where("cpu", "<", 8).compile())).toEqual({
    changes: 2,
  });
});

test("compiled Drizzle queries join and group", async () => {
  const db = await fleet();
  const hosts = sqliteTable("Host", { id: textColumn(), name: textColumn() });
  const vms = sqliteTable("VM", {
    id: textColumn(),
    host: textColumn(),
    name: textColumn(),
    cpu: integer(),
  });
  const joined = new QueryBuilder()
    .select()
    .from(vms)
    .innerJoin(hosts, eq(hosts.id, vms.host))
    .where(eq(vms.cpu, 2));
  expect(db.query(joined.toSQL()).as({ vm: VM, host: Host }).one()).toEqual({
    vm: { id: "v2", host: "h1", name: "n2", cpu: 2 },
    host: db.get(Host, "h1"),
  });
  const grouped = new QueryBuilder()
    .select({ host: vms.host, n: count().as("n") })
    .from(vms)
    .groupBy(vms.host);
  expect(db.query(grouped.toSQL()).all()).toEqual([{ host: "h1", n: 3 }]);
});

test.each([
  [(db) => db.query("select * from Nope").all(), /no such table: Nope/],
  [(db) => db.query("select 1; select 2").all(), /more than one statement/],
  [(db) => db.query("select ?").all(), /Too few parameter/],
  [(db) => db.query("select ?", [undefined]).all(), /Parameter 1 is undefined/],
  [(db) => db.query("select :a", { a: Number.NaN }).all(), /Parameter :a must be a finite number/],
  [(db) => db.query({ toSQL() {} }).all(), /is not a statement/],
  [(db) => db.query("delete from VM returning id").all(), /only reads/],
  [(db) => db.query("with a as (select 1) delete from VM returning id").all(), /only reads/],
  [(db) => db.query("/**/ PRAGMA recursive_triggers = OFF").all(), /only reads/],
  [(db) => db.query("select * from pragma_optimize").all(), /only reads/],
  [(db) => db.query("explain pragma foreign_keys(0)").all(), /only reads/],
  [(db) => db.query("select * from VM, Host").all(), /Two columns are named 'id'/],
  [(db) => db.query("select id, 1 as extra from VM where 0").as(VM).all(), /'extra' fits nothing/],
  [
    (db) => db.query("select * from VM, Disk").as({ vm: VM, host: Host }).all(),
    /'id' fits nothing/,
  ],
  [(db) => db.query("select 1 a").as({ a: int(), b: int() }).all(), /No column fills 'b'/],
  [(db) => db.query("select 'x' n").as({ n: int() }).all(), /'n' holds 'x', not a safe integer/],
  [(db) => db.query("select null n").as({ n: int() }).all(), /nullable/],
])("a bad query is a QueryError that names the cause (%#)", async (run, message) => {
  const db = await fleet();
  expect(() => run(db)).toThrow(QueryError);
  expect(() => run(db)).toThrow(message);
  expect([db.count(VM), db.query("pragma recursive_triggers").pluck().one()]).toEqual([3, 1]);
});

test("execute commits, and is journalled row by row", async () => {
  const db = await fleet();
  const { summary } = record(db, VM);
  expect(await db.execute("delete from VM where cpu > 2")).toEqual({ changes: 2 });
  expect((await summary()).sort()).toEqual(["deleted v4", "deleted v8"]);
});

test("a watcher and the label index follow REPLACE, upserts and changed keys", async () => {
  const db = await fleet();
  await db.insert(Disk, { id: "d", vm: "v2" });
  const check = replicate(db, [VM, Disk]);
  await db.execute("replace into VM (id, host, name) values ('v2', 'h1', 'n4')");
  await db.execute(
    "update VM set id = 'moved', labels = json_set(labels, '$.j', 'w') where id = 'v8'",
  );
  await db.execute(
    "insert into VM (id, host, name) values ('v2', 'h2', 'x') on conflict do update set cpu = 9",
  );
  await check();
  expect(ids(db.list(VM, { predicate: Match({ k: "v", j: "w" }) }))).toEqual(["moved"]);
  expect([db.count(VM), db.count(Disk), db.get(VM, "v2").revision]).toEqual([2, 0, 1]);
});

test.each([
  "COMMIT",
  " /* x */ rollback",
  "; end",
  "savepoint a",
  "release step",
  "insert into Item (id) values (5); commit",
  "insert or rollback into Item (id) values (1)",
  "pragma recursive_triggers = off",
  "attach ':memory:' as other",
  "select 1",
  "delete from _journal",
  "delete from main.'_JOURNAL'",
  "update or ignore [_models] set epoch = 0",
  `with "update" as (select 1) insert into "_labels:Item" values ('a', 'b', 1)`,
  'drop trigger "_created:Item"',
  "drop table Item",
  "alter table Item add column extra text",
  "create unique index mine on _journal (kind, id)",
  "create trigger mine after insert on Item begin select raise(ignore); end",
  "create temp trigger mine after insert on Item begin delete from _journal; end",
  "create temp table Item (id)",
])("execute refuses %s, and the transaction and journal go on", async (statement) => {
  const db = await store([Item]);
  const { summary } = record(db, Item);
  const tx = await db.begin();
  tx.insert(Item, { id: 1 });
  expect(() => tx.execute(statement)).toThrow(QueryError);
  tx.insert(Item, { id: 2 });
  expect(db.count(Item)).toBe(0);
  tx.commit();
  await expect(db.execute(statement)).rejects.toThrow(QueryError);
  expect(await summary()).toEqual(["created 1", "created 2"]);
});

test("execute may define and fill tables and indexes of the user's own", async () => {
  const db = await store([Item]);
  await db.execute("create table Mine (a)");
  await db.execute("create index by_note on Item (note)");
  await db.execute("insert into Mine values ('delete from _journal')");
  expect(db.query("select a from Mine").pluck().all()).toEqual(["delete from _journal"]);
});

test.each([1000, 1001])(
  "a list of %i values means the same, however it is bound",
  async (count) => {
    const db = await store([Host]);
    const numbers = ids(items(count));
    await db.insertMany(
      Host,
      numbers.map((n) => ({ id: `${n}` })),
    );
    expect(await db.execute(sql`delete from ${Host} where id not in (${numbers})`)).toEqual({
      changes: 0,
    });
    expect(
      db.query(sql`select id from ${Host} where id in (${numbers}, ${"z"})`).all(),
    ).toHaveLength(count);
  },
);

test("a statement takes 32,766 parameters and no more", async () => {
  const db = await store([Item]);
  const run = (count) =>
    db
      .query(`select 1 in (${Array(count).fill("?")})`, ids(items(count)))
      .pluck()
      .one();
  expect(run(32_766)).toBe(1);
  expect(() => run(32_767)).toThrow(LimitError);
});

test.each(["abort", "fail", "ignore", "replace"])(
  "INSERT OR %s leaves a conflict to its ON CONFLICT clause",
  async (policy) => {
    const db = await store([Host]);
    await db.insert(Host, { id: "h1" });
    const check = replicate(db, Host);
    await db.execute(
      `insert or ${policy} into Host (id) values ('h1') on conflict do update set name = 'a'`,
    );
    expect(db.list(Host)).toEqual([{ id: "h1", name: "a" }]);
    await check();
  },
);
