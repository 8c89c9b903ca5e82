import { cpSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { finish, root } from "./support/harness.js";
import { manifest, project, TSC } from "./support/project.js";

test("import and require give the same classes, and both compile strictly with library checks on", async () => {
  const body = `
    import { Eq, json, model, ModelwatchError, open, type Store, text } from "modelwatch";
    export const Host = model("Host", { id: text("pk"), tags: json<string[]>("d1").default([]) });
    export const one = Eq("id", "a");
    export const rows = (db: Store) => [db.list(Host), db.page(Host), db.query("").as({ Host })];
    export const Base = ModelwatchError;
    open(":memory:", [Host]).then((db) => db.close().then(() => console.log("closed")));`;
  const place = project({
    "required.cts": body,
    "imported.mts": `${body}\nimport other from "./required.cjs"; console.log(other.Base === Base);`,
  });
  expect((await finish([...TSC, "--module", "node16", "imported.mts"], place)).stdout).toBe("");
  expect((await finish(["imported.mjs"], place)).lines).toEqual(["true", "closed", "closed"]);
  const command = join("node_modules/modelwatch", manifest.bin.modelwatch);
  expect((await finish([command, "--help"], place)).stdout).toContain("Usage: modelwatch");
});

test("the result of every call has a type that a user's declarations can name", async () => {
  const place = project({
    "names.mts": `
      import * as mw from "modelwatch";
      export const M = mw.model("M", {
        id: mw.text("pk"), n: mw.int("index").default(0), big: mw.int64(), r: mw.real().nullable(),
        on: mw.bool(), at: mw.date("now"), raw: mw.bytes(), list: mw.json<string[]>("d1"),
        labels: mw.labels(), twice: mw.int("virtual").as("n * 2").was("old"),
      });
      export const terms = () => [
        mw.Eq("n", mw.Field("r")), mw.Neq("n", 1), mw.Gt("n", 1), mw.In("n", [1]), mw.Like("id", ""),
        mw.StartsWith("id", ""), mw.Has("list", ""), mw.Match({}), mw.Selector(""), mw.sql\`\`,
        mw.And(mw.Or(mw.Not(mw.Eq("n", 1)), mw.Match({}))), mw.ddl([M]),
      ] as const;
      export const reads = (db: mw.View) => [
        db.get(M, ""), db.getOrThrow(M, ""), db.list(M), db.find(M), db.count(M), db.page(M),
        db.query(""), db.query("").pluck(), db.query("").as(M), db.query("").as({ M, n: mw.int() }),
      ] as const;
      ${["Store", "Transaction"]
        .map(
          (type) => `
      export const writes${type} = (db: mw.${type}, row: mw.Input<typeof M>) => [
        db.insert(M, row), db.update(M, row), db.upsert(M, row), db.delete(M, ""),
        db.insertMany(M, []), db.upsertMany(M, []), db.updateWhere(M, mw.And(), {}),
        db.deleteWhere(M, mw.And()), db.reconcile(M, []), db.execute(""),
      ] as const;
      export const generic${type} = <T extends mw.Model>(db: mw.${type}, m: T, row: mw.Input<T>) => [
        db.list(m), db.page(m), db.find(m), db.query("").as(m), db.query("").as({ m }),
        db.insert(m, row), db.reconcile(m, [row]),
      ] as const;`,
        )
        .join("")}
      export const named = <N extends string>(name: N) => mw.And(mw.Eq(name, 1), mw.Like(name, ""));
      export const phase = mw.text().oneOf("a", "b").nullable();
      export const both = <A, B>(a: mw.Condition<A>, b: mw.Condition<B>) => mw.And(a, mw.Not(b));
      export const all = <T extends mw.Model>(terms: mw.Predicate<T>[]) => mw.Or(...terms);
      export const life = (db: mw.Store) => [
        mw.open(""), db.models, db.read((view) => view), db.transaction((tx) => tx), db.begin(),
        db.watch(M, {}), mw.control(db, M, () => {}), mw.relate(M, (it) => it.id), mw.keyOf(M, null as never), db.changes(M), db.changes(M).next(), db.on("error", () => {}), db.close(),
      ] as const;`,
  });
  const command = [...TSC, "--module", "nodenext", "--skipLibCheck", "names.mts"];
  expect((await finish(command, place)).stdout).toBe("");
});

/** Goes through the paths that depend on telling the driver's errors and values apart. */
const EXERCISE = `async function exercise(mw) {
  const M = mw.model("M", { id: mw.int("pk"), name: mw.text("unique"), raw: mw.bytes().nullable() });
  const db = await mw.open(":memory:", [M]);
  const seen = [];
  db.watch(M, (event) => seen.push(event.action));
  await db.insert(M, { id: 1, name: "a", raw: Uint8Array.of(1) });
  const duplicate = await db.insert(M, { id: 1, name: "b" }).catch((error) => error);
  const mistake = await db.execute("delete from Nothing").catch((error) => error);
  const raw = db.query("select raw from M where name = :name", { name: "a" }).as(M).one().raw;
  const found = db.count(M, mw.Eq("raw", raw));
  await db.reconcile(M, [{ id: 2, name: "a", raw }]);
  await db.close();
  return [duplicate instanceof mw.ConflictError, mistake.name, found, ...seen].join();
}`;
const EXPECTED = "true,QueryError,1,created,deleted,created";

test("Jest loads it in its default setup, twice in one worker", async () => {
  const suite = `${EXERCISE}
    test("a store", async () => expect(await exercise(require("modelwatch"))).toBe("${EXPECTED}"));`;
  const place = project({ "package.json": "{}", "a.test.js": suite, "b.test.js": suite });
  const jest = [join(root, "node_modules/jest/bin/jest.js"), "--runInBand", "--colors=false"];
  const { code, stderr } = await finish([...jest, "--cacheDirectory=cache"], place);
  expect(stderr).toMatch(/Tests: +2 passed, 2 total/);
  expect(code).toBe(0);
});

test("a Node that cannot require an ES module gets CommonJS", async () => {
  const place = project({
    "main.cjs": `${EXERCISE} exercise(require("modelwatch")).then(console.log);`,
  });
  const { stdout, stderr } = await finish(["--no-experimental-require-module", "main.cjs"], place);
  expect([stdout, stderr]).toEqual([EXPECTED, ""]);
});

test.each([
  ["esm", "out.mjs"],
  ["cjs", "out.cjs"],
])("an esbuild bundle in the format %s works, with one copy of it", async (format, outfile) => {
  const place = project({
    "required.cjs": `exports.open = require("modelwatch").open;`,
    "main.mjs": `import * as mw from "modelwatch"; import { open } from "./required.cjs";
      ${EXERCISE} exercise({ ...mw, open }).then(console.log);`,
  });
  const { warnings } = await build({
    absWorkingDir: place.cwd,
    entryPoints: ["main.mjs"],
    external: ["better-sqlite3"],
    bundle: true,
    minify: true,
    platform: "node",
    format,
    outfile,
  });
  rmSync(join(place.cwd, "node_modules/modelwatch"), { recursive: true });
  const { stdout, stderr } = await finish([outfile], place);
  expect([warnings, stdout, stderr]).toEqual([[], EXPECTED, ""]);
});

test("a driver that was installed without its binary gives an error with the remedy", async () => {
  const place = project({
    "main.mjs": `import { open } from "modelwatch";
      await open("a.db", []).catch((error) => console.log(String(error)));`,
  });
  const [from, to] = [root, place.cwd].map((it) => join(it, "node_modules/better-sqlite3"));
  rmSync(to);
  for (const part of ["package.json", "lib"])
    cpSync(join(from, part), join(to, part), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(to, "node_modules"), "junction");
  expect((await finish(["main.mjs"], place)).lines).toEqual([
    expect.stringMatching(/^StorageError: The native binary.*pnpm approve-builds.*npm rebuild/),
  ]);
});
