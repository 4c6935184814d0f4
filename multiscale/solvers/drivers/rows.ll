; Repeats the step of one run whose states lie in rows, and saves each time that a step passes.
; A name such as $$due is the offset of that slot in doubles.

declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

; Where one array of the State is saved: `count` values, `stride` apart, to a row of `to`.
; Unless `places` is null, it says where each value is.
%Copy = type { ptr, ptr, i64, i64, ptr }

define internal void @save(ptr %copies, i64 %number, i64 %row) #0 {
entry:
  br label %each
each:
  %k = phi i64 [0, %entry], [%k.next, %copied]
  %copy.p = getelementptr %Copy, ptr %copies, i64 %k
  %copy = load %Copy, ptr %copy.p
  %to = extractvalue %Copy %copy, 0
  %from = extractvalue %Copy %copy, 1
  %count = extractvalue %Copy %copy, 2
  %stride = extractvalue %Copy %copy, 3
  %first = mul i64 %row, %count
  %target = getelementptr double, ptr %to, i64 %first
  %places = extractvalue %Copy %copy, 4
  %in_order = icmp eq ptr %places, null
  br i1 %in_order, label %evenly, label %gather
gather:
  %j = phi i64 [0, %each], [%j.next, %gather]
  %place.p = getelementptr i64, ptr %places, i64 %j
  %place = load i64, ptr %place.p
  %placed.p = getelementptr double, ptr %from, i64 %place
  %gathered.p = getelementptr double, ptr %target, i64 %j
  %placed = load double, ptr %placed.p
  store double %placed, ptr %gathered.p
  %j.next = add i64 %j, 1
  %more_places = icmp slt i64 %j.next, %count
  br i1 %more_places, label %gather, label %copied
evenly:
  %contiguous = icmp eq i64 %stride, 1
  br i1 %contiguous, label %whole, label %one_by_one
whole:
  %bytes = mul i64 %count, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %from, i64 %bytes, i1 false)
  br label %copied
one_by_one:
  %i = phi i64 [0, %evenly], [%i.next, %one_by_one]
  %offset = mul i64 %i, %stride
  %source.p = getelementptr double, ptr %from, i64 %offset
  %target.p = getelementptr double, ptr %target, i64 %i
  %value = load double, ptr %source.p
  store double %value, ptr %target.p
  %i.next = add i64 %i, 1
  %more_values = icmp slt i64 %i.next, %count
  br i1 %more_values, label %one_by_one, label %copied
copied:
  %k.next = add i64 %k, 1
  %more = icmp slt i64 %k.next, %number
  br i1 %more, label %each, label %done
done:
  ret void
}

; Puts a value into every lane of a slot.
define internal void @set(ptr %slots, i64 %offset, double %value) #0 {
  %slot = getelementptr double, ptr %slots, i64 %offset
  %first = insertelement $vector undef, double %value, i32 0
  %all = shufflevector $vector %first, $vector undef, <$width x i32> zeroinitializer
  store $vector %all, ptr %slot, align 8
  ret void
}

; Makes up to `attempts` attempts, or stops with the run. `times` ends with infinity, and `stops`
; with two equal times. `cursor` holds how many times are saved, and which stop comes next.
define void @advance(ptr %slots, ptr %rows, i64 %vectors, ptr %context, ptr %times, ptr %stops,
                     ptr %cursor, ptr %copies, i64 %number, i64 %attempts) #0 {
entry:
  %status.p = getelementptr double, ptr %slots, i64 $status
  %kept.p = getelementptr double, ptr %slots, i64 $kept
  %t.p = getelementptr double, ptr %slots, i64 $t
  %stop.p = getelementptr i64, ptr %cursor, i64 1
  br label %step
step:
  %left = phi i64 [%attempts, %entry], [%left.next, %goes_on]
  call void @attempt(ptr %slots, ptr %rows, i64 %vectors, ptr %context)
  %t = load double, ptr %t.p
  %kept = load double, ptr %kept.p
  %accepted = fcmp ogt double %kept, 0.0
  br label %check
check:
  %saved = load i64, ptr %cursor
  %due.p = getelementptr double, ptr %times, i64 %saved
  %due = load double, ptr %due.p
  %reached = fcmp ole double %due, %t
  %passed = and i1 %accepted, %reached
  br i1 %passed, label %observe, label %judge
observe:
  call void @set(ptr %slots, i64 $due, double %due)
  call void @observe(ptr %slots, ptr %rows, i64 %vectors, ptr %context)
  call void @save(ptr %copies, i64 %number, i64 %saved)
  %saved.next = add i64 %saved, 1
  store i64 %saved.next, ptr %cursor
  br label %check
judge:
  %status = load double, ptr %status.p
  %running = fcmp oeq double %status, 0.0
  br i1 %running, label %goes_on, label %halted
halted:
  %stop = load i64, ptr %stop.p
  %stop.next = add i64 %stop, 1
  %further.p = getelementptr double, ptr %stops, i64 %stop.next
  %further = load double, ptr %further.p
  %arrived = fcmp oeq double %status, $arrived
  %more = fcmp ogt double %further, %t
  %at_a_switch = and i1 %arrived, %more
  br i1 %at_a_switch, label %next_stretch, label %done
next_stretch:
  store i64 %stop.next, ptr %stop.p
  call void @set(ptr %slots, i64 $low, double %t)
  call void @set(ptr %slots, i64 $high, double %further)
  call void @set(ptr %slots, i64 $status, double 0.0)
  br label %goes_on
goes_on:
  %left.next = sub i64 %left, 1
  %spent = icmp eq i64 %left.next, 0
  br i1 %spent, label %done, label %step
done:
  ret void
}
