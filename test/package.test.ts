import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, posix } from "node:path";
import { expect, test } from "vitest";
import { finish, folder, root } from "./support/harness.js";

const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));

/** A project outside the checkout that has the package, its dependencies and Node's types alone. */
function project(files) {
  const place = folder();
  for (const name of ["package.json", ...manifest.files]) {
    cpSync(join(root, name), join(place, "node_modules/modelwatch", name), { recursive: true });
  }
  for (const name of [...Object.keys(manifest.dependencies), "@types/node"]) {
    mkdirSync(dirname(join(place, "node_modules", name)), { recursive: true });
    symlinkSync(join(root, "node_modules", name), join(place, "node_modules", name), "junction");
  }
  for (const [name, text] of Object.entries(files)) writeFileSync(join(place, name), text);
  return { cwd: place };
}

const TSC = [
  join(root, "node_modules/typescript/bin/tsc"),
  ..."--strict --declaration --target es2022 --types node".split(" "),
];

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

test("the samples of the README and docs compile, run, and print what their comments say", async () => {
  // The samples of one page are one program.
  const pages = ["README.md", ...readdirSync(join(root, "docs")).map((name) => `docs/${name}`)];
  const programs = Object.fromEntries(
    pages
      .map((page) => [`${posix.basename(page, ".md")}.mts`, readFileSync(join(root, page), "utf8")])
      .map(([name, text]) => [name, text.match(/(?<=^```ts\n).*?(?=^```$)/gms)?.join("\n")])
      .filter(([, code]) => code),
  );
  expect(Object.keys(programs).length).toBeGreaterThan(5);
  const place = project(programs);
  const compiled = await finish([...TSC, "--module", "nodenext", ...Object.keys(programs)], place);
  expect(compiled.stdout).toBe("");
  for (const [name, code] of Object.entries(programs)) {
    const env = { ...process.env, FORCE_COLOR: "0" };
    const { lines, stderr } = await finish([name.replace(/ts$/, "js")], { ...place, env });
    expect({ name, lines, stderr }).toEqual({
      name,
      lines: code.match(/(?<=\/\/ → ).*/g) ?? [],
      stderr: "",
    });
  }
});

test("each folder of the source imports only what the layout allows", () => {
  const allowed = {
    model: [],
    predicate: ["model"],
    pool: ["better-sqlite3"],
    journal: ["model", "predicate", "pool"],
    store: ["model", "predicate", "pool", "journal"],
    cli: ["store", "index.js"],
  };
  const watched = new Set([...Object.keys(allowed), ...Object.values(allowed).flat()]);
  const files = readdirSync(join(root, "src"), { recursive: true }).map((it) =>
    it.replaceAll("\\", "/"),
  );
  const faults = files
    .filter((path) => /\/.*\.ts$/.test(path))
    .flatMap((path) => {
      const [own] = path.split("/");
      return (readFileSync(join(root, "src", path), "utf8").match(/(?<= from ")[^"]+/g) ?? [])
        .map((it) => (it.startsWith(".") ? posix.join(posix.dirname(path), it) : it).split("/")[0])
        .filter((it) => watched.has(it) && it !== own && !allowed[own].includes(it))
        .map((it) => `${path} imports ${it}`);
    });
  expect(faults).toEqual([]);
});
