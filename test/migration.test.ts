import { readFileSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import {
  CompactedError,
  ConflictError,
  date,
  ForeignKeyError,
  int,
  json,
  labels,
  Match,
  model,
  open,
  SchemaError,
  text,
} from "modelwatch";
import { expect, test } from "vitest";
import {
  Disk,
  file,
  finish,
  Host,
  Item,
  inventory,
  items,
  outside,
  record,
  replicate,
  runs,
  script,
  start,
  store,
  table,
  VM,
} from "./support/harness.js";

const vary = (M, fields) =>
  model(
    M.name,
    Object.fromEntries(Object.entries({ ...M.fields, ...fields }).filter(([, field]) => field)),
  );

/** A closed file with one host and five labelled VMs. */
async function seeded() {
  const path = file();
  const db = await inventory({}, path);
  await db.insertMany(
    VM,
    items(5).map(({ id }) => ({
      id: `v${id}`,
      host: "h1",
      name: `n${id}`,
      cpu: id,
      labels: { k: "v" },
    })),
  );
  await db.insert(Disk, { id: "d", vm: "v1" });
  const state = { path, vms: table(db, VM), position: db.position };
  await db.close();
  return state;
}

test("fields that are nullable, defaulted or kept by the store are added, as are models", async () => {
  const { path, vms } = await seeded();
  const Next = vary(VM, {
    note: text().nullable(),
    zone: text("index").default("east"),
    seen: date("now"),
    edits: int("incremented"),
    twice: int("virtual, index").as("cpu * 2"),
    cpu: int("d2").default(8),
  });
  const db = await store([Host, Next, Item], {}, path);
  expect(table(db, Next)).toEqual(
    vms.map((vm) => ({
      ...vm,
      note: null,
      zone: "east",
      seen: expect.any(Date),
      edits: 1,
      twice: vm.cpu * 2,
    })),
  );
  expect((await db.insert(Next, { host: "h1", name: "new" })).cpu).toBe(8);
  expect([db.list(Next)[0].cpu, db.count(Item)]).toEqual([undefined, 0]);
});

test("rebuilding a parent keeps its children, emits nothing, and later deletes still cascade", async () => {
  const { path, vms, position } = await seeded();
  const Next = model("Host", {
    key: text("pk").was("id"),
    title: text().default("").was("name"),
    rack: int().default(1),
  });
  const db = await store([Next], {}, path);
  expect(db.list(Next)).toEqual([{ key: "h1", title: "", rack: 1 }]);
  expect(table(db, VM, Match({ k: "v" }))).toEqual(vms);
  await expect(db.insert(VM, { host: "h9", name: "x" })).rejects.toThrow(ForeignKeyError);
  await expect(db.changes(Next, { since: position }).next()).rejects.toThrow(CompactedError);

  const { all, summary } = record(db, [VM, Disk], { since: position });
  expect(await all()).toEqual([]);
  await db.delete(Next, "h1");
  expect(await summary()).toEqual(["d", "v1", "v2", "v3", "v4", "v5"].map((id) => `deleted ${id}`));
  expect((await store([Next], {}, path)).position).toBe(db.position);
});

test("a new field may take the name that a rename gives up", async () => {
  const { path } = await seeded();
  const Next = vary(VM, { cores: int().was("cpu"), cpu: text().default("x86") });
  for (const _ of [1, 2])
    expect((await store([Next], {}, path)).get(Next, "v3")).toMatchObject({ cores: 3, cpu: "x86" });
});

test("unique groups and references are added and dropped", async () => {
  const { path } = await seeded();
  const Strict = vary(VM, { cpu: int("unique").default(1) });
  const Free = vary(Disk, { vm: text() });
  const first = await open(path, [Strict, Free]);
  await expect(first.update(Strict, { id: "v1", cpu: 2 })).rejects.toThrow(ConflictError);
  await first.delete(Strict, "v1");
  expect(first.count(Free)).toBe(1);
  await first.update(Free, { id: "d", vm: "v2" });
  await first.close();

  const db = await store([VM, Disk], {}, path);
  await db.update(VM, { id: "v3", cpu: 2 });
  await db.delete(VM, "v2");
  expect(db.count(Disk)).toBe(0);
});

test.each([
  [
    "a removed field",
    [vary(VM, { cpu: null })],
    /VM.cpu was removed.*was\("cpu"\).*"VM.cpu" in drop/,
  ],
  ["a changed type", [vary(VM, { cpu: text().default("") })], /changed from int to text/],
  ["a changed key", [vary(VM, { name: text() })], /key of VM changed/],
  ["a required field", [vary(VM, { zone: text() })], /new and required, with no value for 5 rows/],
  [
    "a unique field with a default",
    [vary(VM, { ip: text("unique").default("") })],
    /must be unique, but is the same in 5 rows/,
  ],
  ["a unique computed field", [vary(VM, { odd: int("virtual, unique").as("cpu % 2") })], /UNIQUE/],
  [
    "a reference that dangles",
    [Item, vary(VM, { cpu: int("fk(Item +must)") })],
    /must refer to a Item, but in 5 rows/,
  ],
  ["a name that differs in case", [model("HOST", Host.fields)], /differs only in case/],
  [
    "several causes",
    [vary(VM, { cpu: null, zone: text() }), vary(Host, { name: int() })],
    /Host.name changed.*\n.*VM.cpu was removed.*\n.*VM.zone is new/,
  ],
])("%s is refused, and the file opens as before", async (_, models, message) => {
  const { path, vms } = await seeded();
  const before = readFileSync(path);
  const error = await open(path, models).catch((it) => it);
  expect(error).toBeInstanceOf(SchemaError);
  expect(error.message).toMatch(message);
  expect(readFileSync(path).equals(before)).toBe(true);
  expect(table(await store([Host, VM, Disk], {}, path), VM)).toEqual(vms);
});

test("drop is consent to lose a field or a model, and may stay in the options", async () => {
  const { path } = await seeded();
  await expect(open(path, [Host], { drop: ["VM"] })).rejects.toThrow(/Disk.vm refers to VM/);
  const Next = vary(VM, { cpu: null, disks: text().default("none") });
  for (const _ of [1, 2]) {
    const db = await store([Next], { drop: ["VM.cpu", "VM.disks", "Disk"] }, path);
    expect(db.get(Next, "v1")).toEqual({
      id: "v1",
      host: "h1",
      name: "n1",
      disks: "none",
      revision: 1,
      labels: { k: "v" },
    });
    expect(db.query("select name from sqlite_schema where name like '%Disk%'").all()).toEqual([]);
  }
  await expect(open(path, [vary(Next, { zone: text() })], { drop: ["VM"] })).rejects.toThrow(
    /new and required/,
  );
  const Rekeyed = model("VM", { id: int("pk") });
  expect((await store([Rekeyed], { drop: ["VM"] }, path)).count(Rekeyed)).toBe(0);
});

test("on-mismatch migrates where it can, and starts empty only where it cannot", async () => {
  const { path } = await seeded();
  const count = async (M) => (await store([Host, M], { reset: "on-mismatch" }, path)).count(Host);
  expect(await count(vary(VM, { note: text().nullable() }))).toBe(1);
  expect(
    await count(vary(VM, { note: text().nullable(), odd: int("virtual, unique").as("cpu % 2") })),
  ).toBe(0);
  await (await store([Host], {}, path)).insert(Host, { id: "h" });
  expect(await count(vary(VM, { cpu: text() }))).toBe(0);
});

test("other programs' tables and indexes are left alone, and their names are not taken", async () => {
  const path = file();
  outside(path, (it) => it.exec("create table item (a); insert into item values (1)"));
  const before = readFileSync(path);
  await expect(open(path, [Item])).rejects.toThrow(/someone else's table/);
  expect(readFileSync(path).equals(before)).toBe(true);

  await (await store([Host], {}, path)).execute("create index mine on Host (name, id)");
  const db = await store([vary(Host, { rack: int().nullable() })], {}, path);
  expect(db.query("select a from item, sqlite_schema where name = 'mine'").pluck().all()).toEqual([
    1,
  ]);
  outside(path, (it) => it.exec("alter table Host add column theirs text"));
  await expect(open(path, [Host], { drop: ["Host.rack"] })).rejects.toThrow(
    /someone else's column/,
  );
});

test("a trigger that another program dropped is restored, and old positions are refused", async () => {
  const { path, position } = await seeded();
  outside(path, (it) => it.exec('drop trigger "_updated:VM"; update VM set cpu = 0'));
  const db = await store([VM], {}, path);
  await expect(db.changes(VM, { since: position }).next()).rejects.toThrow(CompactedError);
  const check = replicate(db, VM);
  await db.update(VM, { id: "v1", cpu: 1 });
  await check();
});

test("a store still open on the old shape gets SchemaErrors, and its other models go on", async () => {
  const { path } = await seeded();
  const old = await store([Host, VM], {}, path);
  const seen = [];
  const watch = old.watch(VM, {
    updated: (e) => seen.push(e.updated.cpu),
    error: (e) => seen.push(e.name),
  });
  old.get(VM, "v1");
  await old.update(VM, { id: "v1", cpu: 7 });
  const Next = vary(VM, { aaa: int().default(0) });
  await (await store([Next], {}, path)).update(Next, { id: "v1", cpu: 8 });

  await expect(watch.caughtUp()).rejects.toThrow(SchemaError);
  expect(seen).toEqual([7, "SchemaError"]);
  const row = { host: "h1", name: "x" };
  const all = Match({});
  const calls = {
    get: ["v1"],
    list: [],
    find: [],
    count: [],
    page: [],
    watch: [{}],
    insert: [row],
    upsert: [row],
    update: [{ id: "v1" }],
    delete: ["v1"],
    insertMany: [[row]],
    updateWhere: [all, { cpu: 1 }],
    deleteWhere: [all],
    reconcile: [[]],
  };
  for (const [method, args] of Object.entries(calls))
    await expect(async () => old[method](VM, ...args)).rejects.toThrow(SchemaError);
  expect(() => old.query("select id from VM").as(VM).all()).toThrow(SchemaError);
  expect(await old.delete(Host, "h1")).toBe(true);
  await expect(open(path, [VM], { readonly: true })).rejects.toThrow(
    /readonly store cannot migrate/,
  );
});

const MIGRATE = `
  const Item = mw.model("Item", {
    id: mw.int("pk"), n: mw.int().default(0), note: mw.text().nullable(), labels: mw.labels(),
    added: mw.text("index").default("new"),
  });
  console.log("opening");
  const db = await mw.open(process.argv[2], [Item]);
  await db.insert(Item, {});
  await db.close();`;

test.each([false, true])(
  "processes that open one file at once all end well (existing: %s)",
  async (exists) => {
    const path = file();
    if (exists) await (await open(path, [Item])).close();
    const results = await Promise.all([1, 2, 3, 4].map(() => finish([script(MIGRATE), path])));
    expect(results.map(({ stderr }) => stderr).join("")).toBe("");
    const db = await store(undefined, {}, path);
    expect(db.list(db.models.Item).map((row) => row.added)).toEqual(Array(4).fill("new"));
  },
);

test("a process killed in mid-migration leaves the old or the new schema, whole", async () => {
  const path = file();
  const first = await open(path, [Item], { journal: { max: 1 } });
  await first.insertMany(
    Item,
    items(60_000).map((row) => ({ ...row, note: "x".repeat(600), labels: { k: "v" } })),
  );
  await first.close();

  const running = start([script(MIGRATE), path]);
  // The table is larger than the page cache, so the WAL grows well before the commit.
  while (!statSync(`${path}-wal`, { throwIfNoEntry: false })?.size) await sleep(1);
  running.child.kill("SIGKILL");
  expect(await running.exited).toBeNull();

  const db = await store(undefined, {}, path);
  const M = db.models.Item;
  expect(db.query("PRAGMA integrity_check").pluck().all()).toEqual(["ok"]);
  expect(db.count(M, Match({ k: "v" }))).toBe(60_000);
  expect(db.get(M, 1).added).toBe(M.fields.added && "new");
  const { summary } = record(db, M);
  await db.delete(M, 1);
  expect(await summary()).toEqual(["deleted 1"]);
});

test("after any chain of changes, either all that survives is intact or the change was refused", async () => {
  const TYPES = { text: [text, "t"], int: [int, 7], json: [json, { a: [1] }] };
  const spec = fc.record({
    type: fc.constantFrom(...Object.keys(TYPES)),
    tag: fc.constantFrom("", "", "index", "unique", "d1"),
    fallback: fc.constantFrom("none", "default", "nullable"),
  });
  const name = fc.constantFrom("a", "b", "c", "d");
  const change = fc.record({
    kind: fc.constantFrom("Parent", "Child"),
    action: fc.constantFrom("set", "set", "remove", "rename", "link"),
    name,
    other: name,
    spec,
    link: fc.constantFrom("", "fk(Parent)", "fk(Parent +cascade)", "fk(Parent +must +cascade)"),
    consent: fc.boolean(),
  });
  const toField = ({ type, tag, fallback, was }) => {
    const field = TYPES[type][0](type === "json" && tag !== "d1" ? "" : tag);
    const named = was ? field.was(was) : field;
    return {
      none: () => named,
      default: () => named.default(TYPES[type][1]),
      nullable: () => named.nullable(),
    }[fallback]();
  };
  const build = (specs) =>
    ["Parent", "Child"].map((kind) =>
      model(kind, {
        id: text("pk"),
        rowid: int("virtual"),
        labels: labels(),
        ...(kind === "Child" && { parent: text(specs.link) }),
        ...Object.fromEntries(Object.entries(specs[kind]).map(([key, it]) => [key, toField(it)])),
      }),
    );
  const row = fc.record({
    id: fc.constantFrom(..."pqrst"),
    a: fc.option(fc.string()),
    b: fc.nat(3),
    labels: fc.dictionary(name, name),
  });
  const rows = fc.uniqueArray(row, { selector: (it) => it.id, maxLength: 5 });
  const outcomes = new Set();
  const path = file();

  await fc.assert(
    fc.asyncProperty(
      rows,
      rows,
      fc.array(change, { minLength: 1, maxLength: 6 }),
      async (parents, children, chain) => {
        const initial = {
          a: { type: "text", tag: "", fallback: "nullable" },
          b: { type: "int", tag: "", fallback: "none" },
        };
        let specs = { Parent: { ...initial }, Child: { ...initial }, link: "" };
        let db = await open(path, build(specs), { reset: true });
        // A deleted first row leaves a gap in the rowids, which a careless copy would close.
        await db.insertMany(db.models.Parent, [{ id: "gap", b: 0 }, ...parents]);
        await db.delete(db.models.Parent, "gap");
        await db.insertMany(
          db.models.Child,
          children.map((it) => ({ ...it, parent: it.id })),
        );
        const read = () => ({
          Parent: table(db, db.models.Parent),
          Child: table(db, db.models.Child),
        });

        for (const { kind, action, name, other, spec, link, consent } of chain) {
          const expected = read();
          const next = structuredClone(specs);
          const old = specs[kind][name];
          if (action === "link") next.link = link;
          if (action === "set") next[kind][name] = spec;
          const renames = action === "rename" && old && !specs[kind][other];
          if (action === "remove" || renames) delete next[kind][name];
          if (renames) next[kind][other] = { ...old, was: name };

          await db.close();
          db = await open(path, build(next), { drop: consent ? [`${kind}.${name}`] : [] }).catch(
            (it) => it,
          );
          outcomes.add(db instanceof Error);
          if (db instanceof Error) {
            expect(db).toBeInstanceOf(SchemaError);
            db = await open(path, build(specs));
          } else {
            const replaced = action === "set" && old?.type !== spec.type;
            if (old && (replaced || action === "remove")) expect(consent).toBe(true);
            for (const it of expected[kind]) {
              if (replaced) it[name] = spec.fallback === "default" ? TYPES[spec.type][1] : null;
              if (renames) it[other] = it[name];
              if (!next[kind][name]) delete it[name];
            }
            specs = next;
            delete specs[kind][other]?.was;
          }
          expect(read()).toEqual(expected);
          expect(table(db, db.models[kind], Match({ a: "a" }))).toEqual(
            expected[kind].filter((it) => it.labels.a === "a"),
          );
        }

        const { Parent, Child } = db.models;
        const check = replicate(db, [Parent, Child]);
        await db.updateWhere(Child, Match({}), { labels: { z: "z" } });
        await db.deleteWhere(Parent, Match({}));
        const orphans = children.filter(
          ({ id }) => !specs.link.includes("cascade") || !parents.some((it) => it.id === id),
        );
        expect(db.count(Child, Match({ z: "z" }))).toBe(orphans.length);
        await check();
        await db.close();
      },
    ),
    runs(60),
  );
  expect(outcomes.size).toBe(2);
});

test("renames may form a chain, or replace a dropped field", async () => {
  const path = file();
  const version = (fields) => model("M", { id: int("pk"), ...fields });
  const read = async (fields, drop = []) =>
    (await store([version(fields)], { drop }, path)).list(version(fields));
  const First = version({ a: int(), b: int() });
  await (await store([First], {}, path)).insert(First, { a: 1, b: 2 });
  const chained = { b: int().was("a"), c: int().was("b") };
  expect(await read(chained)).toEqual([{ id: 1, b: 1, c: 2 }]);
  expect(await read({ ...chained, d: int().default(0) })).toEqual([{ id: 1, b: 1, c: 2, d: 0 }]);
  expect(await read({ b: int().was("c") }, ["M.b", "M.d"])).toEqual([{ id: 1, b: 2 }]);
});

test("key fields may change their order only where no key is generated from them", async () => {
  const reorder = async (pk) => {
    const path = file();
    await store([model("M", { id: pk, a: text("key"), b: text("key") })], {}, path);
    return store([model("M", { id: pk, b: text("key"), a: text("key") })], {}, path);
  };
  await expect(reorder(int("pk"))).resolves.toBeDefined();
  await expect(reorder(text("pk"))).rejects.toThrow(/key of M changed/);
});

test("a model whose cascade comes to loop through another counts as migrated", async () => {
  const path = file();
  const A = model("A", { id: int("pk"), b: int("fk(B +cascade)") });
  const B = model("B", { id: int("pk"), a: int() });
  const old = await store([A, B], {}, path);
  await store([vary(B, { a: int("fk(A +cascade)") })], {}, path);
  await expect(old.reconcile(A, [])).rejects.toThrow(SchemaError);
});

test("a refusal carries the model and the field that all its causes are about", async () => {
  const { path } = await seeded();
  const subjectOf = async (fields) => {
    const error = await open(path, [Host, vary(VM, fields), Disk]).catch((it) => it);
    expect(error).toBeInstanceOf(SchemaError);
    return [error.model, error.field];
  };
  expect(await subjectOf({ cpu: text() })).toEqual(["VM", "cpu"]);
  expect(await subjectOf({ cpu: undefined })).toEqual(["VM", "cpu"]);
  expect(await subjectOf({ zone: text() })).toEqual(["VM", "zone"]);
  expect(await subjectOf({ zone: text("unique").default("a") })).toEqual(["VM", "zone"]);
  expect(await subjectOf({ zone: text("fk(Host +must)").default("a") })).toEqual(["VM", "zone"]);
  expect(await subjectOf({ cpu: text(), zone: text() })).toEqual(["VM", undefined]);
});
