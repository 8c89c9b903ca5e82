import { spawnSync } from "node:child_process";
import { int, json, model, text } from "modelwatch";
import { describe, expect, test } from "vitest";
import { eventually, file, items, start, store } from "./support/harness.js";

const hasScript = spawnSync("script", ["--version"]).stdout?.includes("util-linux");
const Pod = model("Pod", { id: int("pk"), name: text().default(""), object: json().default({}) });

/** Runs the command on a pseudo-terminal, which util-linux's `script` makes. */
function onTerminal(columns, args) {
  const shell = `exec script -qec "stty cols ${columns}; exec '$0' $*" /dev/null`;
  return start(["dist/cli/main.js", ...args.map((it) => `'${it}'`)], {
    through: ["sh", "-c", shell],
  });
}

async function pods(rows) {
  const path = file();
  const db = await store([Pod], {}, path);
  await db.insertMany(Pod, rows);
  const get = async (columns, ...args) => {
    const running = onTerminal(columns, ["get", path, "Pod", ...args]);
    expect(await running.exited).toBe(0);
    return running.lines;
  };
  return { db, path, get };
}

describe.skipIf(!hasScript)("on a terminal", () => {
  const rows = [
    { id: 1, name: "東京、🚀", object: { note: "東".repeat(99) } },
    { id: 2, name: "e\u0301\u001b" },
  ];

  test("a table fits, stays aligned with wide text, and names the columns it leaves out", async () => {
    const { get } = await pods(rows);
    const [wide, narrow] = await Promise.all([get(31), get(20)]);
    expect(wide.slice(0, 3)).toEqual([
      "ID  NAME      OBJECT",
      '1   東京、🚀  {"note":"東東東…',
      "2   e\u0301\\u001b   {}",
    ]);
    expect(narrow[0]).toBe("ID  NAME");
    expect(narrow.slice(-4)).toEqual([
      "No room for object.",
      "Choose with",
      "--fields, or see all",
      "with -o yaml.",
    ]);
  });

  test("a number that is wider than the first rows' is not cut", async () => {
    const { get } = await pods([...items(1000), { id: 123_456_789 }]);
    expect((await get(80, "--fields", "id")).slice(-3)).toEqual(["", "ID", "123456789"]);
  });

  test("one row is a field a line, and JSON is indented", async () => {
    const { get } = await pods(rows);
    const [record, indented] = await Promise.all([get(80, "2"), get(80, "-o", "json")]);
    expect(record).toEqual(["id      2", "name    e\u0301\\u001b", "object  {}"]);
    expect(indented.join("\n")).toBe(
      JSON.stringify([rows[0], { ...rows[1], object: {} }], null, 2),
    );
  });

  test("a row is known by its natural key, without an empty first part", async () => {
    const fields = { uid: text("pk"), namespace: text("key").default(""), name: text("key") };
    const [Thing, path] = [model("Thing", fields), file()];
    const db = await store([Thing], {}, path);
    await db.insertMany(Thing, [
      { name: "a-long-name-of-a-node" },
      { namespace: "shop", name: "web" },
    ]);
    const [table, record, watching, indented] = [
      [45, ["get", path, "Thing", "--sort", "name"]],
      [80, ["get", path, "Thing", "a-long-name-of-a-node", "--fields", "name"]],
      [99, ["watch", path, "--fields", "name"]],
      [80, ["watch", path, "--no-snapshot", "-o", "json"]],
    ].map((it) => onTerminal(...it));
    expect(await Promise.all([table.exited, record.exited])).toEqual([0, 0]);
    expect(table.lines[1]).toMatch(/^\w{10}… +a-long-name-of-a-node$/);
    expect(record.lines).toEqual(["name  a-long-name-of-a-node"]);
    await eventually(() =>
      watching.lines
        .slice(0, 2)
        .map((it) => it.split(" Thing ")[1])
        .sort(),
    ).toEqual(["a-long-name-of-a-node", "shop/web"]);
    await eventually(() => indented.lines).toEqual([
      "{",
      `  "id": ${db.position},`,
      '  "action": "parity"',
      "}",
    ]);
    for (const { child } of [watching, indented]) child.stdin.write("\u0003");
    expect(await Promise.all([watching.exited, indented.exited])).toEqual([0, 0]);
  });

  test("watch names the paths that changed", async () => {
    const object = (restarts, tag) => ({ statuses: [{ restarts }], image: "x".repeat(99) + tag });
    const { db, path } = await pods([{ id: 1, object: object(3, "a") }]);
    const running = onTerminal(80, ["watch", path, "--no-snapshot"]);
    await eventually(() => running.lines).toHaveLength(1);
    await db.update(Pod, { id: 1, object: object(4, "a") });
    await db.update(Pod, { id: 1, object: { ...object(4, "b"), "\u009b": 1 } });
    await eventually(() => running.lines.slice(1)).toEqual([
      `${db.position - 1}  updated  Pod 1  object.statuses[0].restarts: 3 -> 4`,
      `${db.position}  updated  Pod 1`,
      "  object.image:",
      '    …xxxxxxxxa" -> …xxxxxxxxb"',
      '  object["\\u009b"]: (none) -> 1',
    ]);
    running.child.stdin.write("\u0003");
    expect(await running.exited).toBe(0);
  });
});
