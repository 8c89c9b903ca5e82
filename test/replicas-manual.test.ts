import { readFileSync } from "node:fs";
import { join } from "node:path";
import { transformSync } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import { eventually, root, start } from "./support/harness.js";
import { lacksNats, startNats } from "./support/nats.js";
import { project } from "./support/project.js";

test.skipIf(lacksNats("the manual's page on replicas"))(
  "the manual's counter goes on in another process, and each ends by itself once it is closed",
  async () => {
    const nats = await startNats();
    onTestFinished(nats.close);
    const page = readFileSync(join(root, "docs/replicas.md"), "utf8");
    const [program] = page.match(/(?<=^```ts\n).*?(?=^```$)/ms);
    const place = project({ "counter.mjs": transformSync(program, { loader: "ts" }).code }, [
      "@nats-io/jetstream",
      "@nats-io/transport-node",
    ]);
    const env = { ...process.env, FORCE_COLOR: "0", NATS_URL: `127.0.0.1:${nats.ports[0]}` };
    const run = (name) => start(["counter.mjs", name], { ...place, env });
    const interrupt = async (running) => {
      running.child.kill("SIGINT");
      expect([await running.exited, running.stderr]).toEqual([0, ""]);
    };

    const a = run("a");
    await eventually(() => a.lines[0]).toBe("2 by a");
    const b = run("b");
    await eventually(() => b.lines[0]).toMatch(/^\d+ by a$/);
    await interrupt(a);
    await eventually(() => b.lines.at(-1)).toMatch(/by b$/);
    await interrupt(b);
    const values = b.lines.map((line) => Number.parseInt(line, 10));
    expect(values).toEqual(values.map((_, at) => values[0] + at));
  },
);
