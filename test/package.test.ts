import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { expect, test } from "vitest";
import { finish, root } from "./support/harness.js";
import { project, TSC } from "./support/project.js";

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
  const place = project(programs, [
    "@kubernetes/client-node",
    "@nats-io/jetstream",
    "@nats-io/transport-node",
    "zod",
  ]);
  const compiled = await finish(
    [...TSC, "--module", "nodenext", "--skipLibCheck", ...Object.keys(programs)],
    place,
  );
  expect(compiled.stdout).toBe("");
  // A page that needs a server has no output to compare. Its feature's own tests run it.
  for (const [name, code] of Object.entries(programs).filter(([, it]) => it.includes("// → "))) {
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
  const layers = "model predicate pool journal schema read write store controller".split(" ");
  const allowed = {
    ...Object.fromEntries(layers.map((name, at) => [name, layers.slice(0, at)])),
    pool: ["better-sqlite3"],
    kubernetes: layers,
    nats: layers,
    cli: ["store", "kubernetes", "index.js"],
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

test("the links of the README and docs lead to files that the package has", () => {
  const installed = join(project({}).cwd, "node_modules/modelwatch");
  const pages = ["README.md", ...readdirSync(join(root, "docs")).map((name) => `docs/${name}`)];
  const read = (page) => readFileSync(join(root, page), "utf8");
  const anchors = (page) =>
    read(page)
      .match(/(?<=^#+ ).*/gm)
      .map((title) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, "")
          .replaceAll(" ", "-"),
      );
  const links = pages.flatMap((page) =>
    (read(page).match(/(?<=\]\()(?!https?:)[^)]+/g) ?? []).map((link) => [page, link]),
  );
  expect(links.length).toBeGreaterThan(10);
  const broken = links.filter(([page, link]) => {
    const [path, anchor] = link.split("#");
    const target = path ? posix.join(posix.dirname(page), path) : page;
    return !existsSync(join(installed, target)) || (anchor && !anchors(target).includes(anchor));
  });
  expect(broken).toEqual([]);
});
