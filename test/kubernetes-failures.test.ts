import { once } from "node:events";
import { Agent } from "node:https";
import { createServer } from "node:net";
import { model, text } from "modelwatch";
import { mirror, Progress, resource } from "modelwatch/kubernetes";
import { describe, expect, test } from "vitest";
import {
  configOf,
  object,
  Pod,
  pod,
  pods,
  setUp,
  until,
  Widget,
  widgets,
} from "./support/cluster.js";
import { latch, record } from "./support/harness.js";
import { certify } from "./support/kube-server.js";

const laterPage = (request) => request.continue;

describe.concurrent("a mirror", () => {
  test("drops a watch that goes silent, says so, and resumes", async (t) => {
    const { server, follow, equal, errors } = await setUp(t, ["a"]);
    await follow([pods], { timeout: 1200 });
    server.mute();
    server.put(pod("b"));
    await equal();
    expect(errors).toContain("Pod: the server was silent for 1200 ms");
    expect(server.asked("list")).toHaveLength(1);
  });

  test("has the server end a quiet watch within the timeout, and renews it with no list or error", async (t) => {
    const { server, follow, errors } = await setUp(t, ["a"]);
    const cluster = await follow([pods], { timeout: 2200 });
    const before = cluster.status[0].lastContact;
    await until(() => expect(server.asked("watch")).toHaveLength(2));
    expect(server.asked("watch")[0].timeoutSeconds).toBe("1");
    expect(+cluster.status[0].lastContact).toBeGreaterThan(+before);
    expect([server.asked("list").length, server.asked("check"), errors]).toEqual([1, [], []]);
  });

  test("finds out that a watch said nothing because its version was too new", async (t) => {
    const { server, follow, equal } = await setUp(t, ["a", "b"]);
    // Behind a proxy, a server can be replaced with no connection failing.
    server.drop = () => {};
    server.fail("watch", () => server.restore(101));
    await follow([pods], { timeout: 2200 });
    await equal();
    delete server.drop;
    expect(server.asked("list")).toHaveLength(2);
  });

  test("waits for Retry-After", async (t) => {
    const { server, follow, errors } = await setUp(t, ["a"]);
    server.fail("list", 429);
    await follow();
    const [refused, next] = server.asked("list");
    expect(next.at - refused.at).toBeGreaterThan(1000);
    expect(errors).toEqual([
      "Pod: the server answered 429: Too many requests, please try again later.",
    ]);
  });

  test.for([
    ["discover", "silence"],
    ["list", "silence"],
    ["list", { stall: 150 }],
    ["watch", "silence"],
  ])("asks again where its %s meets %j", async ([verb, fault], t) => {
    const { server, follow, equal, errors } = await setUp(t, ["a", "b"]);
    server.fail(verb, fault);
    await follow([pods], { timeout: 300 });
    server.put(pod("c"));
    await equal();
    expect(errors).toContain("Pod: the server was silent for 300 ms");
  });

  test("asks again for credentials that never come", async (t) => {
    const { config, follow, names, errors } = await setUp(t, ["a"]);
    config.applyToHTTPSOptions = () => {
      config.applyToHTTPSOptions = async () => {
        delete config.applyToHTTPSOptions;
        throw new Error("the plugin failed");
      };
      return new Promise(() => {});
    };
    await follow([pods], { timeout: 300 });
    expect([names(), errors.slice(0, 2)]).toEqual([
      ["a"],
      [
        "Pod: the kubeconfig's credentials did not come within 300 ms",
        "Pod: the kubeconfig's credentials could not be had: the plugin failed",
      ],
    ]);
  });

  test("leaves no connection to a silent proxy behind", async (t) => {
    const { server, db } = await setUp(t);
    const sockets = [];
    const proxy = createServer((socket) => sockets.push(socket.resume().on("error", () => {})));
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    t.onTestFinished(() => void proxy.close());
    const kubeconfig = JSON.parse(server.kubeconfig());
    kubeconfig.clusters[0].cluster["proxy-url"] = `http://127.0.0.1:${proxy.address().port}`;
    const cluster = mirror(db, configOf(JSON.stringify(kubeconfig)), [pods], {
      timeout: 200,
      error() {},
    });
    await until(() => expect(sockets.length).toBeGreaterThan(1));
    await cluster.stop();
    await until(() => expect(sockets.filter((it) => !it.closed)).toHaveLength(0));
  });

  test.for([
    [{ cut: 0, cleanly: true }, "Pod: the watch ended at once, with no event"],
    [
      { code: 200, body: '{"type":"ERROR","object":{"code":500,"message":"no"}}\n' },
      "Pod: the server answered 500: no",
    ],
  ])("does not pass for healthy while each watch gives %j", async ([fault, message], t) => {
    const { server, follow, start, equal, errors } = await setUp(t, ["a"]);
    await (await follow()).stop();
    server.put(pod("b"));
    const held = latch();
    server.fail("watch", fault, fault, fault, () => held);
    const cluster = start();
    await until(() => expect(server.asked("watch").length).toBeGreaterThanOrEqual(5));
    expect(cluster.status).toMatchObject([{ lastContact: undefined, error: { message } }]);
    expect(errors).toContain(message);
    held.release();
    await equal();
    expect(cluster.status).toMatchObject([{ lastContact: expect.any(Date), error: undefined }]);
  });

  test("goes on watching while the server refuses its routine lists", async (t) => {
    const { server, follow, equal, errors } = await setUp(t, ["a"]);
    await follow([pods], { relist: 300 });
    server.fail("list", ...Array(100).fill(503));
    await until(() => expect(errors.length).toBeGreaterThan(1));
    server.put(pod("b"));
    await equal();
  });

  test("lists where its last list is dated far ahead", async (t) => {
    const { server, db, follow } = await setUp(t, ["a"]);
    await (await follow()).stop();
    await db.update(Progress, { source: "Pod", listed: new Date(Date.now() + 86_400_000) });
    await follow();
    await until(() => expect(server.asked("list")).toHaveLength(2));
  });

  test("brings back rows that another writer took while it watched", async (t) => {
    const { server, db, follow, equal } = await setUp(t, ["a", "b"]);
    await follow([pods], { timeout: 2200 });
    const bookmarks = setInterval(() => server.bookmark(), 100);
    t.onTestFinished(() => clearInterval(bookmarks));
    await db.delete(Pod, { namespace: "shop", name: "a" });
    await equal();
  });

  test("refuses a reference that would keep a deleted object", async (t) => {
    const Note = model("Note", { id: text("pk"), pod: text("fk(Pod +must +cascade)") });
    const Pin = model("Pin", { id: text("pk"), note: text("fk(Note +must)") });
    const { start } = await setUp(t, [], [Pod, Note, Pin]);
    expect(start).toThrow("Pin.note would keep the mirror from deleting a Pod. Add +cascade");
  });

  test("of two resources with one kind, takes the one that can be watched", async (t) => {
    const Template = model("Template", resource());
    const { server, follow } = await setUp(t, [], [Template]);
    await follow([{ model: Template, apiVersion: "template.openshift.io/v1", kind: "Template" }]);
    expect(server.asked("list").map(({ path }) => path)).toEqual([
      "/apis/template.openshift.io/v1/templates",
    ]);
  });

  test("takes fresh credentials for each request", async (t) => {
    const { server, config, follow, equal, errors } = await setUp(t, ["a"]);
    await follow();
    server.token = "second-token";
    server.drop();
    server.put(pod("b"));
    await until(() => expect(errors).toContain("Pod: the server answered 401: Unauthorized"));
    config.loadFromString(server.kubeconfig());
    await equal();
  });

  test("works with a KubeConfig that keeps its first agent, as version 2 of the client does", async (t) => {
    const { server, config, follow, equal, errors } = await setUp(t, ["a"]);
    const apply = config.applyToHTTPSOptions.bind(config);
    let agent;
    config.applyToHTTPSOptions = async (options) => {
      await apply(options);
      options.agent = agent ??= options.agent;
    };
    server.installWidgets();
    const cluster = await follow([pods, widgets]);
    server.put(pod("b"));
    await equal();
    await cluster.stop();
    expect(errors).toEqual([]);

    // The agent has the authority that the kubeconfig had before it was renewed.
    agent = new Agent({ ca: certify().ca });
    await follow();
    expect(errors).toEqual([]);
  });

  test("sends nothing to a server that its authority did not certify, and tells the store's error event", async (t) => {
    const { server, db } = await setUp(t);
    const errors = [];
    db.on("error", (error) => errors.push(error.message));
    mirror(db, configOf(server.kubeconfig({ ca: certify().ca })), [pods]);
    await until(() => expect(errors[0]).toMatch(/^Pod: .*certificate/));
    expect(server.requests).toEqual([]);
  });

  test("reports a refusal in one line with the server's reason, and shows it in status until it is over", async (t) => {
    const { server, start, errors } = await setUp(t, ["a"]);
    const held = latch();
    const page = { code: 502, body: `<h1>\n\u001b[2JBad gateway</h1>\n${"x".repeat(9000)}` };
    server.fail("discover", page, () => held);
    server.fail("list", 403);
    const cluster = start();
    const unknown = { resourceVersion: undefined, lastContact: undefined, error: undefined };
    expect(cluster.status).toEqual([{ kind: "Pod", state: "connecting", ...unknown }]);
    await until(() => expect(server.asked("discover")).toHaveLength(2));
    expect(cluster.status).toMatchObject([
      { ...unknown, state: "retrying", error: { message: errors[0] } },
    ]);
    held.release();
    await until(() => expect(cluster.status[0].state).toBe("watching"));
    expect(cluster.status).toMatchObject([
      { resourceVersion: "101", lastContact: expect.any(Date), error: undefined },
    ]);
    expect(errors).toEqual([
      expect.stringMatching(/^Pod: the server answered 502: <h1> \[2JBad gateway<\/h1> x{1,500}…$/),
      'Pod: the server answered 403: pods is forbidden: User "test" cannot list resource "pods"',
    ]);
  });

  test("goes on though its error handler throws", async (t) => {
    const { server, db, follow, names } = await setUp(t, ["a"]);
    const errors = [];
    db.on("error", (error) => errors.push(error.message));
    server.fail("list", 500);
    await follow([pods], { error: () => Promise.reject(new Error("mine")) });
    expect([names(), errors]).toEqual([["a"], ["mine"]]);
  });

  test.for([
    { code: 200, body: "<html>Sign in</html>" },
    { code: 200, body: "{}" },
    { cut: 80, cleanly: true },
  ])("does not take %j for an empty list", async (fault, t) => {
    const { server, db, follow, errors } = await setUp(t, ["a", "b"]);
    await (await follow()).stop();
    const events = record(db, Pod);
    server.compact();
    server.fail("list", fault);
    await follow();
    expect(await events.all()).toEqual([]);
    expect(errors).toEqual(["Pod: the answer is not a whole list with a resourceVersion"]);
  });

  test("asks again for only the page that was cut, which may then be shorter", async (t) => {
    const { server, follow, equal, errors } = await setUp(t, [..."abcdefghij"]);
    server.pageSize = 5;
    server.fail(laterPage, { cut: 450 }, () => {
      server.pageSize = 1;
    });
    await follow();
    await equal();
    expect(server.asked("list").filter((it) => !it.continue)).toHaveLength(1);
    expect(errors).toEqual(["Pod: the connection was cut in the middle of an answer"]);
  });

  test("begins a list again after a 410 between pages, and at last asks for it in one piece", async (t) => {
    const { server, follow, equal } = await setUp(t, ["a", "b", "c"]);
    server.pageSize = 2;
    const overtake = () => {
      server.put(pod("a"));
      server.compact();
    };
    server.fail(laterPage, ...Array(10).fill(overtake));
    await follow();
    expect(server.asked("list").at(-1).limit).toBeUndefined();
    await equal();
  });

  test("begins a list again where the server cannot use its continue token", async (t) => {
    const { server, follow, names } = await setUp(t, ["a", "b", "c"]);
    server.pageSize = 1;
    server.fail(laterPage, () => server.restore(102));
    await follow();
    expect(names()).toEqual(["a", "b"]);
  });

  test("lists after a line that is not an event", async (t) => {
    const { server, follow, equal, errors } = await setUp(t, ["a"]);
    await follow();
    for (const { reply } of server.watches) reply.send("upstream error\n");
    server.put(pod("b"));
    await equal();
    expect(server.asked("list")).toHaveLength(2);
    expect(errors).toEqual(["Pod: the watch sent a line that is not an event"]);
  });

  test("follows a cluster back to its backup", async (t) => {
    const { server, follow, names } = await setUp(t, ["a", "b", "c"]);
    await follow();
    server.restore(101);
    await until(() => expect(names()).toEqual(["a"]));
  });

  test("lists where a known name has another uid", async (t) => {
    const { server, follow, equal, errors } = await setUp(t, ["a", "b", "c"]);
    await follow();
    server.restore(101);
    for (const name of ["x", "y", "b"]) server.put(pod(name));
    await equal();
    expect(errors).toContain("Pod: shop/b has another uid");
  });

  test("mends at relist a restored cluster whose versions have caught up", async (t) => {
    const { server, follow, names } = await setUp(t, ["a", "b"]);
    await follow([pods], { relist: 500 });
    server.restore(101);
    server.put(pod("x"));
    await until(() => expect(names()).toEqual(["a", "x"]));
  });

  test("lists at relist though every watch is refused", async (t) => {
    const { server, start, names } = await setUp(t, ["a"]);
    server.fail("watch", ...Array(100).fill(403));
    await start([pods], { relist: 200 }).synced();
    server.put(pod("b"));
    await until(() => expect(names()).toEqual(["a", "b"]));
  });

  test.for(["running", "stopped"])(
    "empties the model of a CRD that is deleted while it is %s, and lists once that is back",
    async (state, t) => {
      const { server, follow, start, names, errors } = await setUp(t, [], [Widget]);
      server.installWidgets();
      server.put(object("Widget", "old"));
      const cluster = await follow([widgets]);
      if (state === "stopped") await cluster.stop();
      server.uninstallWidgets();
      if (state === "stopped") start([widgets]);
      await until(() => expect([names(), errors[0]]).toEqual([[], expect.stringMatching(/404/)]));
      server.installWidgets();
      server.put(object("Widget", "new"));
      await until(() => expect(names()).toEqual(["new"]));
    },
  );

  test.for([
    ["a proxy answers 404 to everything", "example.com/v1", "Widget", /./],
    ["a built-in kind gives 404", "apps/v1", "Deployment", /apps/],
  ])("keeps its rows while %s", async ([, apiVersion, kind, paths], t) => {
    const M = model(kind, resource());
    const { server, follow, names, errors } = await setUp(t, [], [M]);
    server.installWidgets();
    server.put(object(kind, "a"));
    await follow([{ model: M, apiVersion, kind }]);
    server.fail(({ path }) => paths.test(path), ...Array(100).fill(404));
    server.drop();
    await until(() => expect(errors.filter((it) => /404/.test(it)).length).toBeGreaterThan(1));
    expect(names()).toEqual(["a"]);
  });
});
