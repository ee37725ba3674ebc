// A WebSocket hub whose rooms each keep a log. Run it with: sojourn host -- ./hub
package main

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"os"
	"sync"

	"github.com/gorilla/websocket"
)

type room struct {
	sync.Mutex
	log     []string
	members map[*websocket.Conn]bool
}

var rooms sync.Map

func (r *room) say(text []byte) {
	r.Lock()
	defer r.Unlock()
	r.log = append(r.log, string(text))
	for member := range r.members {
		if member.WriteMessage(websocket.TextMessage, text) != nil {
			delete(r.members, member)
		}
	}
}

func (r *room) history(w http.ResponseWriter) {
	r.Lock()
	history := append([]string{}, r.log...)
	r.Unlock()
	if err := json.NewEncoder(w).Encode(history); err != nil {
		log.Print(err)
	}
}

func visit(w http.ResponseWriter, request *http.Request) {
	found, ok := rooms.Load(request.Header.Get("Sojourn-Session"))
	if !ok {
		http.NotFound(w, request)
		return
	}
	r := found.(*room)
	if !websocket.IsWebSocketUpgrade(request) {
		r.history(w)
		return
	}
	socket, err := new(websocket.Upgrader).Upgrade(w, request, nil)
	if err != nil {
		return
	}
	defer socket.Close()
	r.Lock()
	r.members[socket] = true
	r.Unlock()
	// A message is handled before the next frame is read, so there is no count to keep.
	for _, text, err := socket.ReadMessage(); err == nil; _, text, err = socket.ReadMessage() {
		r.say(text)
	}
}

// Sojourn: begin
func state(w http.ResponseWriter, request *http.Request) {
	name := request.PathValue("name")
	switch found, ok := rooms.Load(name); {
	case request.Method == "PUT":
		r := &room{members: map[*websocket.Conn]bool{}}
		if err := json.NewDecoder(request.Body).Decode(&r.log); err != nil && err != io.EOF {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		rooms.Store(name, r)
	case request.Method == "DELETE":
		rooms.Delete(name)
	case ok:
		found.(*room).history(w)
	default:
		http.NotFound(w, request)
	}
}

// Sojourn: end

func main() {
	http.HandleFunc(os.Getenv("SOJOURN_STATE_PATH")+"/{name}", state)
	http.HandleFunc("/rooms/", visit)
	http.HandleFunc("/healthz", func(http.ResponseWriter, *http.Request) {})
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), nil))
}
