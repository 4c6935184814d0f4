; Drives $width runs at a time, one in each lane. A lane that is free takes the next run.
; Slot s of lane l is lanes[s * $width + l]. The number in each name such as $$due is s * $width.
; A record has the first $loaded slots of a run. The slots $$owner, $$saved and $$stop hold integers.

declare i$width @llvm.cttz.i$width(i$width, i1)

define internal void @copy(ptr %to, i64 %to_step, ptr %from, i64 %from_step, i64 %count) #0 {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%j, %loop]
  %a = mul i64 %i, %from_step
  %b = mul i64 %i, %to_step
  %p = getelementptr double, ptr %from, i64 %a
  %q = getelementptr double, ptr %to, i64 %b
  %v = load double, ptr %p
  store double %v, ptr %q
  %j = add i64 %i, 1
  %more = icmp slt i64 %j, %count
  br i1 %more, label %loop, label %done
done:
  ret void
}

define internal i$width @at_least(ptr %lanes, i64 %slot, $vector %level) #0 {
  %p = getelementptr double, ptr %lanes, i64 %slot
  %v = load $vector, ptr %p, align 8
  %test = fcmp oge $vector %v, %level
  %mask = bitcast <$width x i1> %test to i$width
  ret i$width %mask
}

; Solves for the algebraic states in the lanes that have just begun a stretch.
define internal void @constrain(ptr %lanes) #0 {
entry:
  br label %check
check:
  %mask = call i$width @at_least(ptr %lanes, i64 $left, $vector $ones)
  %none = icmp eq i$width %mask, 0
  br i1 %none, label %done, label %iterate
iterate:
  call void @newton(ptr %lanes)
  br label %check
done:
  ret void
}

define internal void @begin_stretch(ptr %lane) #0 {
  %left.p = getelementptr double, ptr %lane, i64 $left
  store double $iterations, ptr %left.p
  ret void
}

; Saves every time that the last step has passed. `times` ends with infinity.
define internal void @save(ptr %lanes, i$width %live, ptr %times, i64 %points, ptr %out) #0 {
entry:
  %kept = call i$width @at_least(ptr %lanes, i64 $kept, $vector $ones)
  %able = and i$width %kept, %live
  %dues = getelementptr double, ptr %lanes, i64 $due
  br label %check
check:
  %level = load $vector, ptr %dues, align 8
  %passed = call i$width @at_least(ptr %lanes, i64 $t, $vector %level)
  %mask = and i$width %passed, %able
  %none = icmp eq i$width %mask, 0
  br i1 %none, label %done, label %observe
observe:
  call void @observe(ptr %lanes)
  br label %each
each:
  %left = phi i$width [%mask, %observe], [%rest, %each]
  %bit = call i$width @llvm.cttz.i$width(i$width %left, i1 true)
  %index = zext i$width %bit to i64
  %lane = getelementptr double, ptr %lanes, i64 %index
  %owner.p = getelementptr i64, ptr %lane, i64 $owner
  %saved.p = getelementptr i64, ptr %lane, i64 $saved
  %owner = load i64, ptr %owner.p
  %saved = load i64, ptr %saved.p
  %first = mul i64 %owner, %points
  %row = add i64 %first, %saved
  %to = getelementptr [$states x double], ptr %out, i64 %row
  %from = getelementptr double, ptr %lane, i64 $shown
  call void @copy(ptr %to, i64 1, ptr %from, i64 $width, i64 $states)
  %next = add i64 %saved, 1
  store i64 %next, ptr %saved.p
  %time.p = getelementptr double, ptr %times, i64 %next
  %time = load double, ptr %time.p
  %due.p = getelementptr double, ptr %lane, i64 $due
  store double %time, ptr %due.p
  %less = sub i$width %left, 1
  %rest = and i$width %left, %less
  %last = icmp eq i$width %rest, 0
  br i1 %last, label %check, label %each
done:
  ret void
}

; Moves a lane that has arrived at a switch to its next stretch. A row of `stops` ends with two
; equal times.
define internal i1 @continues(ptr %lane, ptr %stops, i64 %row) #0 {
entry:
  %status.p = getelementptr double, ptr %lane, i64 $status
  %low.p = getelementptr double, ptr %lane, i64 $low
  %high.p = getelementptr double, ptr %lane, i64 $high
  %stop.p = getelementptr i64, ptr %lane, i64 $stop
  %owner.p = getelementptr i64, ptr %lane, i64 $owner
  %status = load double, ptr %status.p
  %high = load double, ptr %high.p
  %stop = load i64, ptr %stop.p
  %owner = load i64, ptr %owner.p
  %next = add i64 %stop, 1
  %first = mul i64 %owner, %row
  %place = add i64 %first, %next
  %further.p = getelementptr double, ptr %stops, i64 %place
  %further = load double, ptr %further.p
  %arrived = fcmp oeq double %status, $arrived
  %more = fcmp ogt double %further, %high
  %both = and i1 %arrived, %more
  br i1 %both, label %move, label %done
move:
  store double %high, ptr %low.p
  store double %further, ptr %high.p
  store i64 %next, ptr %stop.p
  store double 0.0, ptr %status.p
  call void @begin_stretch(ptr %lane)
  br label %done
done:
  ret i1 %both
}

define void @solve(ptr %lanes, ptr %records, i64 %runs, ptr %times, i64 %points, ptr %stops,
                   i64 %row, ptr %out) #0 {
entry:
  br label %each
step:
  %taken.0 = phi i64 [%taken.2, %next_lane], [%taken.0, %step]
  %live.0 = phi i$width [%live.2, %next_lane], [%live.0, %step]
  call void @constrain(ptr %lanes)
  call void @attempt(ptr %lanes)
  call void @save(ptr %lanes, i$width %live.0, ptr %times, i64 %points, ptr %out)
  %halted = call i$width @at_least(ptr %lanes, i64 $status, $vector $ones)
  %mask = and i$width %halted, %live.0
  %none = icmp eq i$width %mask, 0
  br i1 %none, label %step, label %each
each:
  %left = phi i$width [-1, %entry], [%mask, %step], [%rest, %lane_done]
  %taken.1 = phi i64 [0, %entry], [%taken.0, %step], [%taken.2, %lane_done]
  %live.1 = phi i$width [0, %entry], [%live.0, %step], [%live.2, %lane_done]
  %bit = call i$width @llvm.cttz.i$width(i$width %left, i1 true)
  %flag = shl i$width 1, %bit
  %rest = xor i$width %left, %flag
  %index = zext i$width %bit to i64
  %lane = getelementptr double, ptr %lanes, i64 %index
  %owner.p = getelementptr i64, ptr %lane, i64 $owner
  %mine = and i$width %live.1, %flag
  %without = xor i$width %live.1, %mine
  %with = or i$width %live.1, %flag
  %empty = icmp eq i$width %mine, 0
  br i1 %empty, label %free, label %halt
halt:
  %goes_on = call i1 @continues(ptr %lane, ptr %stops, i64 %row)
  br i1 %goes_on, label %lane_done, label %retire
retire:
  %owner = load i64, ptr %owner.p
  %old = getelementptr [$loaded x double], ptr %records, i64 %owner
  call void @copy(ptr %old, i64 1, ptr %lane, i64 $width, i64 $loaded)
  br label %free
free:
  %waiting = icmp slt i64 %taken.1, %runs
  br i1 %waiting, label %take, label %lane_done
take:
  %new = getelementptr [$loaded x double], ptr %records, i64 %taken.1
  call void @copy(ptr %lane, i64 $width, ptr %new, i64 1, i64 $loaded)
  store i64 %taken.1, ptr %owner.p
  %saved.p = getelementptr i64, ptr %lane, i64 $saved
  store i64 0, ptr %saved.p
  %stop.p = getelementptr i64, ptr %lane, i64 $stop
  store i64 1, ptr %stop.p
  call void @begin_stretch(ptr %lane)
  %one_more = add i64 %taken.1, 1
  br label %lane_done
lane_done:
  %taken.2 = phi i64 [%taken.1, %halt], [%taken.1, %free], [%one_more, %take]
  %live.2 = phi i$width [%with, %halt], [%without, %free], [%with, %take]
  %last = icmp eq i$width %rest, 0
  br i1 %last, label %next_lane, label %each
next_lane:
  %idle = icmp eq i$width %live.2, 0
  br i1 %idle, label %done, label %step
done:
  ret void
}
