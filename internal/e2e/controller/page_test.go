package controller_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/testenv"
)

// browser drives headless Chromium through the DevTools protocol, on pipes.
type browser struct {
	commands *os.File
	replies  *bufio.Reader
	lastID   int
	session  string
}

type devToolsResult struct {
	TargetID, SessionID string
	Result              struct{ Value string }
}

func openPage(t *testing.T, url string) *browser {
	theirCommands, commands, err := os.Pipe()
	check(err)
	replies, theirReplies, err := os.Pipe()
	check(err)
	profile := must(os.MkdirTemp("", "chromium"))
	cmd := exec.Command(testenv.NeedTool(t, "chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe",
		"--disable-background-networking", "--disable-component-update", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--window-size=1400,900", "--user-data-dir="+profile)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{theirCommands, theirReplies}, &syscall.SysProcAttr{Setpgid: true}
	check(cmd.Start())
	_, _ = theirCommands.Close(), theirReplies.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_, _, _, _ = cmd.Wait(), commands.Close(), replies.Close(), os.RemoveAll(profile)
	})
	check(replies.SetReadDeadline(time.Now().Add(3 * time.Minute)))

	b := &browser{commands: commands, replies: bufio.NewReader(replies)}
	target := b.call("Target.createTarget", `{"url": %q}`, url).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId": %q, "flatten": true}`, target).SessionID
	return b
}

func (b *browser) call(method, params, argument string) devToolsResult {
	b.lastID++
	must(fmt.Fprintf(b.commands, `{"id": %d, "sessionId": %q, "method": %q, "params": `+params+"}\x00", b.lastID, b.session, method, argument))
	for {
		var reply struct {
			ID     int
			Result devToolsResult
		}
		if check(json.Unmarshal([]byte(strings.TrimSuffix(must(b.replies.ReadString(0)), "\x00")), &reply)); reply.ID == b.lastID {
			return reply.Result
		}
	}
}

func (b *browser) evaluate(expression string) string {
	return b.call("Runtime.evaluate", `{"expression": %q}`, "String("+expression+")").Result.Value
}

func (b *browser) awaitCount(t *testing.T, selector string, want int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("%d of %s on the page", want, selector), func() bool {
		return b.evaluate(fmt.Sprintf("document.querySelectorAll(%q).length", selector)) == fmt.Sprint(want)
	})
}

func TestPageFollowsTheNetwork(t *testing.T) {
	const markup = `<img src=x>"\`
	n := up(t, diamond(), func(c *controller.Config) {
		c.View, c.PollInterval, c.Classes = "127.0.0.1:0", 200*time.Millisecond, []controller.Class{{Name: markup, Port: 1}}
		for i := range c.Switches {
			if c.Switches[i].Name == "north" {
				c.Switches[i].Name = markup
			}
		}
		c.Links = []controller.Link{{A: "west", B: markup, Mbps: linkMbps}, {A: "west", B: "south", Mbps: linkMbps}}
	})
	url := "http://" + n.controller.ViewAddr().String() + "/"
	page := openPage(t, url)
	page.awaitCount(t, ".link.normal", 8)
	page.awaitCount(t, "#status.ready", 1)

	page.evaluate(`document.querySelector("#trees tr").dispatchEvent(new Event("pointerdown"))`)
	page.awaitCount(t, ".hop", 2)
	load := n.stream(n.east.IPv4, 1500*time.Microsecond, 1400)
	page.awaitCount(t, ".link.warning", 1)
	load.stop()
	check(n.SetLink("north", "east", false))
	page.awaitCount(t, ".link.down", 2)

	page.awaitCount(t, "img", 0)
	for _, part := range []string{"map", "trees"} {
		if text := page.evaluate(fmt.Sprintf("document.getElementById(%q).textContent", part)); !strings.Contains(text, markup) {
			t.Errorf("the %s should show %s, but says %s", part, markup, text)
		}
	}
	for loaded := range strings.SplitSeq(page.evaluate(`performance.getEntriesByType("resource").map(entry => entry.name)`), ",") {
		if !strings.HasPrefix(loaded, url) {
			t.Errorf("the page loaded %q", loaded)
		}
	}

	response, err := http.Get(url + "metrics")
	check(err)
	defer response.Body.Close()
	want := `pepswitch_controller_link_up{from="<img src=x>\"\\",port="2",to="east"} 0`
	if metrics := string(must(io.ReadAll(response.Body))); !strings.Contains(metrics, want) {
		t.Errorf("the metrics lack %s:\n%s", want, metrics)
	}
}
